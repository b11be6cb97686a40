"""The searches of Herlands et al. (2018) for a mean shift in correlated data.

Let Λ be the precision of all observations y, and a = Λ(y − m) their *pull*. Holding a neighbourhood out and
conditioning on the rest gives E = Λ[S, S] and E(y − μ) = a[S], so a subset w of it has

    LLR(w) = (wᵀa)² / (2 wᵀEw)    at the shift    β = wᵀa / wᵀEw

and no neighbourhood needs an inference of its own.
"""
