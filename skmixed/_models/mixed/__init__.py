"""Mixed models of one outcome or several, by likelihood and by sampling."""
