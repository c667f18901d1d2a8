"""What every estimator shares: all-or-nothing fits, nested priors, and the samplers' results."""

import copy
import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, Self, TypeVar, cast

import joblib
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from skmixed._core import export, saving, tables
from skmixed._core.coefficients import check_numbering
from skmixed._core.linear import DrawnModel, LinearModel
from skmixed._core.printing import Facts, PrintingMixin
from skmixed._core.protocols import Posterior
from skmixed._core.report import MAX_ROWS, prior_lines
from skmixed._engine.arrays import Floats
from skmixed._engine.heap import settle_heap
from skmixed._engine.sampling.chains import Run, Settings
from skmixed._engine.sampling.mixing import Convergence, mixing
from skmixed._engine.threads import one_blas_thread
from skmixed._formula.arguments import check_count, check_flag, check_option, seed_sequence
from skmixed._formula.inputs import averaging
from skmixed._formula.names import check_context

F = TypeVar("F", bound=Callable[..., Any])

MAX_R_HAT = 1.01
MIN_ESS_PER_CHAIN = 100


def atomic(fit: F) -> F:
    """Run `fit` on a blank copy, and adopt the result only if it succeeds."""

    @functools.wraps(fit)
    def fit_or_leave_alone(self: Any, *args: Any, **kwargs: Any) -> Any:
        stale = vars(self).get("_fitted_names", ())
        blank = {name: value for name, value in vars(self).items() if name not in stale}
        check_numbering(blank)
        twin = object.__new__(type(self))
        vars(twin).update(blank)
        if "context" in blank:
            # Predictions must not follow later changes to the caller's dict.
            twin._context = dict(check_context(blank["context"]))
        unknown = blank.get("handle_unknown", "error")
        check_option("handle_unknown", unknown, ("error", "average"))
        settle_heap()
        with one_blas_thread():
            fit(twin, *args, **kwargs)
        if unknown == "average":
            twin._spec = averaging(twin._spec)
        # A later set_params must not change what the fit says of itself.
        twin._fitted_with = {
            name: copy.copy(blank[name]) for name in blank if _is_plain(blank[name])
        }
        twin._fitted_names = ("_fitted_names", *(name for name in vars(twin) if name not in blank))
        self.__dict__ = vars(twin)
        return self

    return cast(F, fit_or_leave_alone)


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(each is None or isinstance(each, str) for each in value)
    return value is None or isinstance(value, str | Real | np.bool_)


class Estimator(PrintingMixin, BaseEstimator):
    """An estimator whose priors are nested parameters and whose saved state is plain data."""

    def _default_prior(self, name: str) -> Any:
        """Return the prior that None stands for in parameter `name`, if it is a prior."""
        return None

    def set_params(self, **params: Any) -> Self:
        """Set parameters, nested ones included.

        ``prior__nu=4`` on a prior left at None first makes the default prior, and
        ``prior__Subject__nu=4`` reaches into a dict of priors.

        Parameters
        ----------
        **params : dict
            Parameter names and their new values.

        Returns
        -------
        self : estimator
            This estimator. The prior objects that it was given are not changed.
        """
        own = self.get_params(deep=False)
        changed = {key: value for key, value in params.items() if key in own}
        others = {}
        for key, value in params.items():
            name, _, path = key.partition("__")
            if key in own:
                continue
            if name in own and name.endswith("prior"):
                current = changed.get(name, own[name])
                changed[name] = _with_nested(current, path, value, self._default_prior(name))
            else:
                others[key] = value
        return super().set_params(**changed, **others)

    def __getstate__(self) -> dict[str, Any]:
        return saving.dump(self.__dict__, [*self._get_param_names(), "_context"], type(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(saving.load(state, type(self)))


def _with_nested(prior: Any, path: str, value: Any, default: Any) -> Any:
    """Return a copy of a prior, or of a dict or list of them, with one nested parameter set."""
    if isinstance(prior, Mapping):
        if path in prior or "__" not in path:
            if path not in prior and not hasattr(value, "get_params"):
                raise ValueError(
                    f"This prior is a dict with keys {list(prior)}: name one of them before "
                    f"{path!r}, as in 'prior__key__{path}'."
                )
            return {**prior, path: value}
        key, _, rest = path.rpartition("__")
        return {**prior, key: _with_nested(prior.get(key), rest, value, default)}
    if isinstance(prior, list | tuple):
        return [_with_nested(each, path, value, default) for each in prior]
    if prior is None and "__" in path:
        return _with_nested({}, path, value, default)
    prior = default if prior is None else prior
    if not hasattr(prior, "set_params"):
        raise ValueError(f"Cannot set {path!r} on the prior {prior!r}: pass a prior object first.")
    return copy.deepcopy(prior).set_params(**{path: value})


class SamplerMixin:
    """The chain settings, draws, summary and convergence warning of every Bayesian estimator."""

    n_draws: int
    n_warmup: int | str
    n_chains: int
    n_jobs: int | None
    random_state: Any
    verbose: bool

    def _settings(self) -> Settings:
        automatic = isinstance(self.n_warmup, str) and self.n_warmup == "auto"
        if self.n_jobs is not None and (not isinstance(self.n_jobs, Integral) or self.n_jobs == 0):
            raise ValueError(f"n_jobs must be None, a count, or -1 for all; got {self.n_jobs!r}.")
        return Settings(
            n_draws=check_count("n_draws", self.n_draws, 1),
            n_warmup=None
            if automatic
            else check_count("n_warmup, if not 'auto',", self.n_warmup, 0),
            n_chains=check_count("n_chains", self.n_chains, 1),
            n_threads=joblib.effective_n_jobs(self.n_jobs),
            seed=seed_sequence(self.random_state),
            verbose=bool(self.verbose),
        )

    def _keep_draws(
        self,
        run: Run,
        draws: Floats,
        labels: Sequence[str],
        *,
        watched: Mapping[str, Floats] | None = None,
        may_be_constant: Sequence[str] = (),
    ) -> None:
        """Store `draws_`, and warn if they, or `watched` (chains, draws) arrays, mixed badly."""
        if not np.isfinite(draws).all():
            label = labels[int(np.argmin(np.isfinite(draws).all(axis=(0, 1))))]
            raise ValueError(
                f"The draws of {label} ran off to infinity, so the posterior is probably improper. "
                "Use a proper, less diffuse prior, or a simpler model."
            )
        self.draws_ = tables.draws_frame(draws, labels)
        self.n_warmup_, self.thin_ = run.n_warmup, run.thin
        if watched:
            draws = np.dstack([draws, *watched.values()])
            labels = [*labels, *watched]
        r_hat, ess = mixing(draws)
        stuck = np.isnan(ess) & ~np.isin(labels, may_be_constant)
        r_hat[stuck], ess[stuck] = np.inf, 0.0
        worst, least = int(np.nanargmax(r_hat)), int(np.nanargmin(ess))
        self._convergence = Convergence(float(r_hat[worst]), float(ess[least]))
        needed = MIN_ESS_PER_CHAIN * len(draws)
        faults = []
        if r_hat[worst] > MAX_R_HAT:
            faults.append(f"R-hat is {r_hat[worst]:.3f} for {labels[worst]} (over {MAX_R_HAT})")
        if ess[least] < needed:
            faults.append(f"bulk ESS is {ess[least]:.0f} for {labels[least]} (under {needed})")
        if faults:
            warnings.warn(
                f"The chains have not mixed: {' and '.join(faults)}. Raise n_draws, leave "
                "n_warmup='auto', or use a more informative prior or a simpler model.",
                ConvergenceWarning,
                stacklevel=4,
            )

    @property
    def coef_covariance_(self: Any) -> pd.DataFrame:
        """The posterior covariance of `fixed_effects_`."""
        check_is_fitted(self)
        names = self.fixed_effects_.index
        covariance = np.cov(self.draws_[names].to_numpy(dtype=float), rowvar=False)
        return pd.DataFrame(covariance.reshape(len(names), len(names)), names, names)

    def summary(
        self, level: float = 0.95, interval: str = "equal", *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Summarise the posterior of every parameter.

        Parameters
        ----------
        level : float, default=0.95
            The probability inside each interval.
        interval : {"equal", "hdi"}, default="equal"
            Equal-tailed or highest-density intervals.
        exponentiate : bool, default=False
            Whether to give odds or rate ratios, draw by draw, for the coefficients under a logit,
            log or cloglog link. The other rows stay as they are.

        Returns
        -------
        DataFrame
            One row per parameter: the posterior mean `estimate` and sd `se`, the interval
            `lower` to `upper`, and the diagnostics `mcse`, `ess_bulk`, `ess_tail` and `r_hat`.
        """
        check_is_fitted(self)
        draws = self.draws_
        if check_flag("exponentiate", exponentiate):
            names, draws = self._linear_model().log_ratios(), draws.copy()
            draws[names] = np.exp(draws[names])
        return tables.posterior_table(draws, level, interval)

    def to_arviz(
        self, X: Any = None, y: Any = None, *, by: Any = None, random_state: Any = 0
    ) -> Any:
        """Return the results in the form that ArviZ reads. It needs the `arviz` extra.

        ArviZ 1 takes the tree as it is; for ArviZ 0.23, pass it through `arviz.from_datatree`.

        Parameters
        ----------
        X, y : DataFrame or array, optional
            The training data, as passed to `fit`.
        by : str or None, default=None
            The units of the log-likelihood: None for rows, or a column (or "auto") for groups.
        random_state : int, Generator or RandomState, default=0
            The seed of the predictive draws.

        Returns
        -------
        xarray.DataTree
            `posterior` has one variable for each row of `summary`. The data add `observed_data`,
            `posterior_predictive`, `log_likelihood` and `log_prior`. If the log-likelihood needs
            the groups' effects, `posterior` is thinned to the draws at which those were kept.
        """
        check_is_fitted(self)
        return export.data_tree(self._view(), X, y, by, random_state)

    def _view(self) -> Posterior:
        raise NotImplementedError

    def _linear_model(self) -> LinearModel:
        return DrawnModel(self._view())

    def _estimates(self) -> tuple[pd.DataFrame, int]:
        table = tables.posterior_table(self.draws_.iloc[:, :MAX_ROWS], 0.95, "equal")
        return table.drop(columns=["mcse", "ess_tail"]), self.draws_.shape[1]

    def _fitting_facts(self: Any) -> Facts:
        (n_chains, n_draws), (r_hat, ess) = self.draws_.index.levshape, self._convergence
        has_mixed = r_hat <= MAX_R_HAT and ess >= MIN_ESS_PER_CHAIN * n_chains
        return {
            "Priors": prior_lines(self.prior_),
            "Draws": f"{n_chains} x {n_draws:,}, after {self.n_warmup_:,} of warm-up"
            + f", thinned by {self.thin_}" * (self.thin_ > 1),
            "Convergence": f"{'mixed' if has_mixed else 'NOT MIXED, so raise n_draws'}: "
            f"largest R-hat {r_hat:.3f}, least bulk ESS {ess:,.0f}",
        }
