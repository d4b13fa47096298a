"""Neighbourhoods and Moran's I."""
