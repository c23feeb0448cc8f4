"""Defaults that would surprise a study of a site, and keys that have no effect."""

import pytest

import qmc_dolfinx as qmc
from qmc_dolfinx import Boundary, DarcyBoundary, Field, Functional, Well

HEADS = [DarcyBoundary("left", head=4), DarcyBoundary("right", head=0)]
CLOSED, CLEAN = Boundary("all", flux=0), Boundary("left", value=0)


def darcy(**keys):
    return qmc.Darcy(**{"porosity": 0.25, "boundaries": HEADS} | keys)


def warnings_of(**changes):
    keys = {
        "bounds": [[0, 400], [0, 100]],
        "cells": [8, 2],
        "diffusivity": 1e-4,
        "dispersivity": [10, 2],
        "field": Field(kind="none", mean="log(10)"),
        "darcy": darcy(),
        "sources": [qmc.Source([100, 10], rate=100)],
        "boundaries": [CLOSED, CLEAN],
        "functionals": [Functional("well", point=[300, 10])],
    }
    remarks = qmc.FiniteElementModel(qmc.Problem(**keys | changes)).remarks()
    return [remark for remark in remarks if remark.startswith("Warning")]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundaries": [CLEAN, Boundary("right", flux=0)]}, "lists 'bottom', 'top', so u = 0"),
        ({"boundaries": []}, "absorbs the solute"),
        ({"boundaries": [CLOSED]}, "is never clean"),
        ({"boundaries": [Boundary("top", value=1), CLOSED, CLEAN]}, "[[boundary]] 1 has no effect"),
        ({"field": Field(kind="none")}, "the conductivity is about 1"),
        ({"field": Field(mean=2)}, "sine modes vary the conductivity"),
        ({"darcy": qmc.Darcy(boundaries=HEADS), "reaction": 0.01}, "has no porosity"),
        ({"darcy": darcy(recharge=-1e-4, recharge_value=0)}, "recharge_value has no effect"),
        ({"darcy": darcy(wells=[Well([200, 60], rate=-1, value=5)])}, "well 1 has no effect"),
        (
            {"darcy": darcy(boundaries=[*HEADS, DarcyBoundary("left", head=3)])},
            "[[darcy.boundary]] 1",
        ),
        ({"retardation": 2}, "retardation has no effect"),
        ({"epsilon": 0.5}, "epsilon has no effect"),
        ({"darcy": None, "field": Field(kind="none")}, "nothing flows"),
        ({"functionals": [Functional("out", kind="flux", boundary="right")]}, "0 by definition"),
    ],
)
def test_a_surprise_gets_one_warning(changes, words):
    (warning,) = warnings_of(**changes)
    assert words in warning


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"boundaries": [Boundary("all", value=0)]},
        {"field": Field(kind="sine", mean=0)},
        {"darcy": darcy(porosity=1), "reaction": 0.01},
        {"darcy": darcy(recharge="1e-6 * (x - 200)", recharge_value=3)},
        {"epsilon": 0.5, "diffusivity": "epsilon / 100"},
        {"boundaries": [], "functionals": [Functional("head", of="head", point=[9, 9])]},
    ],
)
def test_what_is_written_out_gets_none(changes):
    assert not warnings_of(**changes)


def test_the_papers_problem_gets_none():
    assert not qmc.FiniteElementModel(qmc.Problem(cells=2, epsilon=0.5)).remarks()
