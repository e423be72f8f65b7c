"""The mathematics, which sees arrays only.

Throughout, n counts subjects, m time points, p parcels, r basis functions and K clusters.
"""
