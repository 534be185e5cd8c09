"""The default method's search as docs/methods.md gives it, on lists of changes."""

import itertools
from types import SimpleNamespace as Named

import numpy as np
from literal_evidence import evidence, fit, profile, step_up, t, tail_index

KEEP, APART = -3.5, 4


def middle(change):
    return (change[0] + change[1] + 1) / 2


def rough_factor(z2):
    """About the log Bayes factor, for a change in one column, in √p or in all."""
    p, found = len(z2), []
    for share, slab in ((0.5 / p, 25), (0.5 / p**0.5, 9)):
        moved = z2 * slab / (1 + slab) / 2 - np.log(1 + slab) / 2 + np.log(share / (1 - share))
        found.append(np.maximum(moved, 0).sum() + p * np.log(1 - share) + 1e-4 * z2.sum())
    excess = max(z2.mean() - 1, 0)
    return max(*found, p / (1 + p / 30) / 2 * (excess - np.log1p(excess)) - 2)


def contrasts(series):
    """For each width: the width, its splits, and the squared contrasts (splits, series)."""
    rows = series.shape[1]
    for width in 2 ** np.arange(int(np.ceil(np.log2(rows)))):
        stride, squares = max(min(width // 2, rows // 16), 1), []
        for tau in range(stride, rows, stride):
            early, late = series[:, max(tau - width, 0) : tau], series[:, tau : tau + width]
            squares.append((late.mean(1) - early.mean(1)) ** 2 / (1 / early.shape[1] + 1 / late.shape[1]))
        yield width, range(stride, rows, stride), np.array(squares)


def huber(squares):
    variance = squares.mean(axis=0)
    for _ in range(2):
        variance = np.minimum(squares, 2 * variance).mean(axis=0) / 0.742
    return variance


def with_leading_component(series):
    component = series[np.argmax(np.sum(series**2, axis=1))]
    for _ in range(3):
        component = series @ component / np.linalg.norm(series @ component) @ series
    return np.vstack([series, component])


def candidate_contrasts(f, tails, is_free):
    slopes = f.theta[:, 0]
    steepness = slopes**2 / np.maximum(f.every.covariance[f.best, 0, 0] * f.variance, 1e-300)
    series = with_leading_component(f.residual + np.outer(slopes / (1 + (steepness / 100) ** 2), f.X[0]))
    tails, found, null, narrower = np.minimum([*tails, max(tails)], 20), [], None, None
    for width, splits, squares in contrasts(series):
        if null is None:
            null = huber(squares)
        else:
            growth = np.log(np.clip(huber(squares) / narrower, 0.5, 4))
            borrowed = min(32 * width / f.rows, 1)
            null = null * np.exp((1 - borrowed) * growth + borrowed * growth[:-1].sum() / (f.p + 2))
        narrower = huber(squares)
        for tau, square in zip(splits, squares, strict=True):
            shorter = min(width, tau, f.rows - tau)
            z2 = t(square / null, tails * shorter**0.75)
            height = max(rough_factor(z2[:-1]), z2[-1] / 2 - 4) - np.log1p(f.rows / (2 * shorter))
            steep = square[square / null > 9].sum() / width**2
            half = min(width // 2, min(tau, f.rows - tau) - 2) if height > 5 and width > 4 else 0
            priority = 5 + steep if height > 5 else height
            one = Named(tau=tau, width=width, half=half, height=height, z2=z2.max(), priority=priority)
            found += [one] * is_free(tau)
    return found


def candidate_steps(f, tails, is_free):
    heights, found, middles = {}, [], [middle(change) for change in f.changes]
    for tau in filter(is_free, range(f.rows)):
        low = max([0, *(m for m in middles if m < tau)])
        high = min([f.rows, *(m for m in middles if m >= tau)])
        whole, between = tau * (1 - tau / f.rows), max((tau - low) * (high - tau) / (high - low), 0.5)
        step, z2 = profile(f.rows, tau - 1, tau), []
        for model, residual, variance in zip(f.own, f.residual, f.variance, strict=True):
            gross = step @ model.Q @ step
            information = max(gross - model.level * (whole - between), gross * between / whole)
            z2.append((step @ model.Q @ residual) ** 2 / (information * variance))
        heights[tau] = rough_factor(t(np.array(z2), tails * between)) - np.log(f.rows)
    while len(found) < 2 and max(heights.values(), default=-4) > -4:
        tau = max(heights, key=heights.get)
        found.append(Named(tau=tau, width=0, half=0, priority=1e30 if heights[tau] > 0 else -1e30))
        heights = {at: height for at, height in heights.items() if abs(at - tau) >= max(f.rows // 12, APART)}
    return found


def propose(f, changes):
    tails, changes = tail_index(f, False), list(changes)
    is_free = lambda tau: 2 <= tau <= f.rows - 2 and all(abs(tau - middle(c)) >= APART for c in changes)
    every = candidate_contrasts(f, tails, is_free)
    best, clear = max(every, key=lambda c: c.height), [c for c in every if c.height > 0]
    tried = [c for c in clear if 10 * c.z2 >= max(other.z2 for other in clear)]
    tried += [best] * bool(best.height > -4 or not changes) + candidate_steps(f, tails, is_free)
    while tried and len(changes) < min(24, f.rows // 4 + 1):
        new = max(tried, key=lambda c: c.priority)
        changes.append((new.tau - 1 - new.half, new.tau + new.half))
        tried = [c for c in tried if abs(c.tau - new.tau) >= max(c.width + new.half * (c.width > 0), APART)]
    return sorted(changes, key=middle)


def shape_likelihood(f, k, shown, m, usual):
    """Of any step or ramp in place of the change k, in its projection under the model m."""
    model, amounts = f.models[m], shown.weights @ f.theta
    series = shown.weights @ f.residual + amounts[0] * f.X[0] + amounts[k + 1] * f.X[k + 1]
    given = f.X[[0] * model.trends + [i for i in (k, k + 2) if 0 < i < len(f.X)]]
    net = model.Q - model.Q @ given.T @ np.linalg.solve(given @ model.Q @ given.T, given @ model.Q)

    def likelihood(change):
        shape = profile(f.rows, *change)
        left = series @ net @ series - max(shape @ net @ series, 0) ** 2 / (shape @ net @ shape)
        return -shown.df / 2 * np.log(left) - 5 * (change[1] - change[0] > 1) - 3 * (m != usual)

    return likelihood


def refine(f, k, shown):
    """Where the change k would move to, and what that gains."""
    low = middle(f.changes[k - 1]) + APART if k else 0
    high = middle(f.changes[k + 1]) - APART if k + 1 < len(f.changes) else f.rows
    allowed = lambda c: c[0] >= 1 and c[1] <= f.rows - 2 and low <= middle(c) <= high
    usual = np.argmax(f.posterior.sum(axis=1) + 2 * (np.arange(len(f.models)) == 0))
    each = [shape_likelihood(f, k, shown, m, usual) for m in (shown.model, usual)]
    value = lambda change: max(likelihood(change) for likelihood in each)
    step = max(filter(allowed, itertools.pairwise(range(f.rows))), key=value, default=f.changes[k])
    offers = [(value(step), step)]

    sizes = np.unique(np.rint(np.geomspace(1, f.rows / 2, 2 * f.rows.bit_length() // 3 + 1))).astype(int)
    for likelihood in each:
        ramp = f.changes[k]
        for _ in range(6):
            near = [(ramp[0] + a, ramp[1] + c) for a, c in itertools.product([0, *sizes, *-sizes], repeat=2)]
            near = [c for c in near if allowed(c) and 1 < c[1] - c[0] <= 0.6 * f.rows]
            ramp, last = max(near, key=likelihood, default=ramp), ramp
            if ramp == last or likelihood(ramp) + 5 <= value(step):
                break
        offers.append((likelihood(ramp), ramp))
    best, place = max(offers, key=lambda offer: offer[0])
    return (place, gain) if (gain := best - value(f.changes[k])) > 0.5 else (f.changes[k], 0)


def rival(f, k, shown):
    """The change whose estimate is most correlated with this one's, if any is."""
    covariance = f.every.covariance[shown.model, 1:, 1:]
    squares = covariance[k] ** 2 / (covariance[k, k] * np.diag(covariance)) * (np.arange(len(f.changes)) != k)
    return squares.argmax() if squares.max() > 0.05 else None


def edit(f, own, shown, older, may_move):
    """The changes once they are pruned and moved, and whether they have settled."""
    ks, adjusted = range(len(f.changes)), step_up(own)
    moves = [refine(f, k, shown[k]) if may_move else (f.changes[k], 0) for k in ks]
    swept = [
        (min(*c, *to) - APART / 2, max(*c, *to) + APART / 2)
        for c, (to, _) in zip(f.changes, moves, strict=True)
    ]
    meet = lambda k, i: swept[k][0] < swept[i][1] and swept[i][0] < swept[k][1]
    weak_newcomer = any(f.changes[k] not in older and adjusted[k] < KEEP for k in ks)
    free = [k for k in ks if not (weak_newcomer and f.changes[k] in older)]
    moving = [k for k in free if moves[k][1] > max([0, *(moves[i][1] for i in ks if i != k and meet(k, i))])]
    promise = [moves[k][1] * (k in moving) for k in ks]
    worth = [own[k] + promise[k] if k in free else np.inf for k in ks]

    weak, rivals = [k for k in free if adjusted[k] + promise[k] < KEEP], [rival(f, k, shown[k]) for k in ks]
    dropped = [
        k for k in weak if worth[k] < max(worth) and (rivals[k] is None or worth[rivals[k]] > worth[k])
    ]
    kept = [k for k in ks if k not in dropped]
    after = [moves[k][0] if k in moving and rivals[k] not in dropped else f.changes[k] for k in kept]
    freed = lambda k: any(abs(middle(f.changes[k]) - middle(f.changes[i])) < APART + 1 for i in dropped)
    unsettled = [k for k in kept if k in moving or freed(k) or (k in weak and dropped)]
    return sorted(after, key=middle), not unsettled


def search(models, y):
    """The changes in the standardised columns `y`, and the strict evidence for each."""
    changes, phase = [], Named(changes=[], worth=0, number=0, end=0)
    for now in range(19):
        f = fit(models, y, changes)
        own, shown = evidence(f, strict=False)
        changes, settled = edit(f, own, shown, phase.changes, may_move=now - phase.end <= 4)
        if not settled:
            continue
        worth = np.maximum(own - KEEP, 0).sum()
        added = any(value > 0 and c not in phase.changes for c, value in zip(f.changes, own, strict=True))
        if not (phase.number < 2 or worth > phase.worth or added):
            changes = phase.changes
        promising = phase.number == 0 or len(changes) > len(phase.changes)
        phase = Named(changes=changes, worth=worth, number=phase.number + 1, end=now)
        if promising and phase.number <= 5 and now < 16:
            changes = propose(f, changes)
        if changes == phase.changes:
            break

    own = evidence(fit(models, y, changes), strict=True)[0]
    if len(changes) > 1 and step_up(own).max() < -1.5:
        changes = [changes[own.argmax()]]
        own = evidence(fit(models, y, changes), strict=True)[0]
    return changes, own
