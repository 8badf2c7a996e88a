"""The statistics for censored times, computed slowly and word for word from the manual."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.polynomial import Legendre


def kaplan_meier(times, events):
    """Each event time's exact mass, and that of infinity if any is left."""
    masses, left = {}, Fraction(1)
    for time in sorted(set(times[events].tolist())):
        hazard = Fraction(int((events & (times == time)).sum()), int((times >= time).sum()))
        masses[time], left = left * hazard, left * (1 - hazard)
    return masses | ({math.inf: left} if left else {})


def slices_of(masses, n, count):
    """One scheme, as lists of times. The data must leave no slice under 2 rows."""
    times = list(masses)
    cumulative = np.cumsum([n * mass for mass in masses.values()])
    cuts = [
        next(
            i
            for i, weight in enumerate(cumulative)
            if weight > math.ceil(Fraction((n - 1) * l, count))
        )
        for l in range(count)  # noqa: E741
    ]
    shared = [first + 1 for first, second in pairwise(cuts) if first == second]
    slices = [times[a:b] for a, b in pairwise(sorted({*cuts, *shared, len(times)}))]
    assert all(n * sum(masses[time] for time in own) >= 2 for own in slices)
    if len(slices) > 2 and slices[-1] == [math.inf]:
        slices[-2:] = [slices[-2] + slices[-1]]
    return slices


def filter_scores(X, times, events):
    masses, n = kaplan_meier(times, events), len(times)

    def share(time, event, own):
        if event:
            return time in own
        later = {t: mass for t, mass in masses.items() if t > time}
        return sum(mass for t, mass in later.items() if t in own) / sum(later.values())

    scores = np.zeros(X.shape[1])
    for count in range(3, max(3, math.ceil(math.log(n))) + 1):
        rows = list(zip(times, events, strict=True))
        shares = np.array(
            [[share(*row, own) for row in rows] for own in slices_of(masses, n, count)], float
        )
        marks = shares / shares.sum(axis=1, keepdims=True)
        scores += [max(np.ptp(marks[:, x <= value].sum(axis=1)) for value in x) for x in X.T]
    return scores


def _means(low, high, count):
    integrals = (Legendre.basis(k, domain=[0, 1]).integ() for k in range(1, count + 1))
    means = [(2 + 1 / k) ** 0.5 * (P(high) - P(low)) for k, P in enumerate(integrals, 1)]
    return np.transpose(means / (high - low))


def smooth_scores(X, times, events):
    masses = kaplan_meier(times, events)
    before = np.array([float(sum(m for t, m in masses.items() if t < time)) for time in times])
    after = np.array([float(sum(m for t, m in masses.items() if t <= time)) for time in times])
    marks = _means(np.where(events, before, after), np.where(events, after, 1), 4)
    U, S, _ = np.linalg.svd(marks - marks.mean(axis=0), full_matrices=False)
    marks = U * S / S[0]
    scores = []
    for x in X.T:
        phi = _means((x[:, None] > x).mean(axis=1), (x[:, None] >= x).mean(axis=1), 6)
        eigenvalues = np.linalg.eigvalsh(phi.T @ phi / (len(x) - 1))
        excess = ((phi.T @ marks) ** 2).sum() - eigenvalues.sum() * (marks**2).sum()
        scores.append(np.logaddexp(0, excess / eigenvalues.max()))
    return np.array(scores)
