"""Swarm optimizers for nevergrad. Importing this package adds them to `ng.optimizers.registry`."""

import pymoo_bio
from nevergrad_bio.pymoo_function import PymooFunction
from nevergrad_bio.registry import optimizer_of

ARO = optimizer_of(pymoo_bio.ARO.search)
SDARO = optimizer_of(pymoo_bio.SDARO.search)
DOA = optimizer_of(pymoo_bio.DOA.search)
CDOA = optimizer_of(pymoo_bio.CDOA.search)
EpsilonDOA = optimizer_of(pymoo_bio.EpsilonDOA.search)
EpsilonCDOA = optimizer_of(pymoo_bio.EpsilonCDOA.search)
GTO = optimizer_of(pymoo_bio.GTO.search)
DGTO = optimizer_of(pymoo_bio.DGTO.search)
DBO = optimizer_of(pymoo_bio.DBO.search)
SCDBO = optimizer_of(pymoo_bio.SCDBO.search)
AFSA = optimizer_of(pymoo_bio.AFSA.search)
ADMAFSA = optimizer_of(pymoo_bio.ADMAFSA.search)
Menagerie = optimizer_of(pymoo_bio.Menagerie.search)

__all__ = [
    "ADMAFSA",
    "AFSA",
    "ARO",
    "CDOA",
    "DBO",
    "DGTO",
    "DOA",
    "GTO",
    "SCDBO",
    "SDARO",
    "EpsilonCDOA",
    "EpsilonDOA",
    "Menagerie",
    "PymooFunction",
    "optimizer_of",
]
