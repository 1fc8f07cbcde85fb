"""The mutual informations that make up a precoding problem's losses, as tables for its kernel."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# A term is one listener's information about all messages, or about all but one.
ALL = -1
# A term is found by the pairwise formula, or else by a noise rule of some fineness. Each round's stage says which.
PAIRWISE = -1

Summand = tuple[int, int, int]


class Terms(NamedTuple):
    terms: np.ndarray  # [1, T, 2]: a listener, and the message that is left out
    entries: np.ndarray  # [1, E, 2]: a loss, and a term that enters it
    groups: int
    members: int


def _rate(listener: int, message: int, messages: int, sign: int) -> list[Summand]:
    return [(sign, listener, ALL), (-sign, listener, message)][: 1 + (messages > 1)]


def _terms(losses: Sequence[Sequence[list[Summand]]]) -> tuple[Terms, np.ndarray]:
    listed = [loss for group in losses for loss in group]
    terms = {term: index for index, term in enumerate(dict.fromkeys(x[1:] for loss in listed for x in loss))}
    entries = [(index, terms[x[1:]]) for index, loss in enumerate(listed) for x in loss]
    signs = np.array([[x[0] for loss in listed for x in loss]], float)
    return Terms(np.array([list(terms)], np.int64), np.array([entries], np.int64), len(losses), len(losses[0])), signs


@lru_cache(maxsize=32)
def sum_rate_terms(users: int) -> tuple[Terms, np.ndarray]:
    return _terms([[[x for user in range(users) for x in _rate(user, user, users, -1)]]])


@lru_cache(maxsize=32)
def secrecy_terms(bobs: int, eves: int, messages: int) -> tuple[Terms, np.ndarray]:
    losses = [[_rate(i, i, messages, -1) + _rate(bobs + j, i, messages, 1) for j in range(eves)] for i in range(bobs)]
    return _terms(losses if messages > 1 else [[loss for group in losses for loss in group]])
