"""Outcomes nested in domains (Thurston, Ruppert & Davidson 2009), on the standardised scale.

Person i has outcomes j = 1..J, each in one domain d(j) of D, and P predictors F_i:

    y_ij = F_i' B_j + r_i + u_i,d(j) + e_ij,    r ~ N(0, vr), u_d ~ N(0, vu_d), e_j ~ N(0, ve_j)

so a person's outcomes have covariance V = vr 11' + G diag(vu) G' + diag(ve), where G is the J x D
membership matrix. The "person variances" are always ordered (vr, vu_1..vu_D, ve_1..ve_J).
The sampler integrates r and u out. Random intercepts, such as sites', add to r: see `sites`.
"""
