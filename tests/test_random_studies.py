"""The quick part of benchmarks/random_laws.py: generated studies obey the laws."""

import laws
import pytest
from random_studies import Statement, drawn


@pytest.fixture(autouse=True)
def _forgetting():
    yield
    laws.forget()


@pytest.mark.parametrize("seed", [2, 3, 4, 6, 11, 12])
def test_statements_agree_u_is_linear_and_mass_balances(seed):
    assert not [breach for law in laws.QUICK_LAWS for breach in law(seed)]


@pytest.mark.parametrize("seed", [6, 13])
def test_claims_hold_and_a_vague_observation_changes_nothing(seed):
    assert not [*laws.claims_hold(seed, 300), *laws.a_vague_observation_changes_nothing(seed)]
    assert laws.claim(seed, laws.TIGHT, 300).converged


def test_the_laws_notice_another_problem():
    assert laws.differ(6, laws.values_of(6), laws.values_of(6, Statement(inlet=1.001)))


def test_every_feature_is_drawn():
    studies = [vars(drawn(seed)) for seed in range(100)]
    assert all(any(study[key] for study in studies) for key in studies[0])
