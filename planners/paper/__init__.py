"""The two algorithms of Abbasi-Yadkori, Bartlett and Malek (2014)."""
