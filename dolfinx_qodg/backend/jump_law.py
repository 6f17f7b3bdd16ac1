"""The penalty's flux on every side, and its derivative. `Penalty.forms` says what it computes."""

import numpy as np

from .loops import Loop


@Loop
def penalize(
    sizes: tuple, on: np.ndarray, across: np.ndarray, slots: np.ndarray, weights: np.ndarray,
    corners: np.ndarray, basis: np.ndarray, lengths: np.ndarray, areas: np.ndarray,
    vertices: np.ndarray, c_at: np.ndarray, r_at: np.ndarray, law: tuple[float, ...],
    data: np.ndarray, u: np.ndarray, before: np.ndarray, shares: np.ndarray, vector: np.ndarray,
    blocks: np.ndarray,
) -> None:  # fmt: skip
    """Write the derivative by the jump to `blocks`, or if that is empty add J(u; ·) to `vector`.

    Of `c_at` and `r_at`, by vertex, either may be empty. So may `before`, the iterate before u.
    For p < 2 the tangent overshoots a root near 0, and creeps away from 0. So with `before` the
    derivative is the chord to the jump whose flux the last step aimed at. `shares`, if it has room,
    keeps its size against the viscosity from one step to the next.
    """
    d, w, n, nf = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    gain, power, offset, least, give, lift, delta, pivot = law
    jumps, olds, t = np.empty(nf * w), np.zeros(nf * w), np.empty(w)
    moments, block = np.empty(nf * w), np.empty(nf * w * nf * w)
    is_linearized, is_careful, is_sized, reacts = len(blocks), len(before), len(c_at), len(r_at)
    for c in range(len(slots)):
        for f in range(d + 1):
            slot, area, per_length = slots[c, f], areas[c, f], 1 / lengths[c, f]
            kept, weight = 0.0 if slot else 1.0, gain * per_length * area
            for k in range(nf * w):
                ours = np.uint64((c * n + on[f, k // w]) * w + k % w)
                theirs = np.uint64(across[c, f, k // w] * w + k % w)
                jumps[k], moments[k] = u[ours] - kept * u[theirs], 0.0
                if is_careful:
                    olds[k] = before[ours] - kept * before[theirs]
            for k in range(nf * w * nf * w if is_linearized else 0):
                block[k] = 0.0
            for q in range(len(weights) if area else 0):
                square = product = old_square = 0.0
                for a in range(w):
                    new = old = -data[slot, q, a]
                    for j in range(nf):
                        new += basis[q, j] * jumps[j * w + a]
                    for j in range(nf if is_careful else 0):
                        old += basis[q, j] * olds[j * w + a]
                    t[a], square = new, square + new * new
                    product, old_square = product + new * old, old_square + old * old
                size, floor, reaction = 1.0, least, 0.0
                if is_sized:
                    size = 0.0
                    for v in range(d):
                        size += corners[q, v] * c_at[vertices[c, v + (v >= f)]]
                    if give:
                        floor = max(least, min((size * give) ** lift - delta, pivot))
                for v in range(d if reacts else 0):
                    reaction += corners[q, v] * r_at[vertices[c, v + (v >= f)]] / 2
                slope = (abs(t[0]) if w == 1 else np.sqrt(square)) * per_length
                viscosity = offset + (floor if slope < floor else slope)
                if power != 1:
                    viscosity = np.exp(power * np.log(viscosity)) if power else 1.0
                viscosity *= weight * size * weights[q]
                secant = viscosity + reaction * weights[q]
                if not is_linearized:
                    for k in range(nf * w):
                        moments[k] += secant * t[k % w] * basis[q, k // w]
                    continue
                share = 1 + power * slope / (offset + slope) if slope > floor else 1.0
                if is_careful and slope > floor:
                    was = (offset + max(np.sqrt(old_square) * per_length, floor)) / (offset + slope)
                    part = product / square
                    aim = was**power * (part + shares[c, f, q] * (1 - part))
                    if abs(aim - 1) > 1e-6:
                        chord = (1 - aim) / (1 - np.sign(aim) * abs(aim) ** (1 / share))
                        share = min(1.0, max(chord, share / 4))
                if len(shares):
                    shares[c, f, q] = share
                bend = viscosity * (share - 1)
                for k in range(nf * w):
                    for s in range(nf * w):
                        along = 1.0 if w == 1 or not bend else t[k % w] * t[s % w] / square
                        entry = bend * along + (secant if k % w == s % w else 0.0)
                        block[k * nf * w + s] += entry * basis[q, k // w] * basis[q, s // w]
            for k in range(nf * w):
                if not is_linearized:
                    vector[np.uint64((c * n + on[f, k // w]) * w + k % w)] += moments[k]
                for s in range(nf * w if is_linearized else 0):
                    blocks[c, f, k, s] = block[k * nf * w + s]
