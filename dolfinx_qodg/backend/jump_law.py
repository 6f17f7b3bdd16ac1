"""The penalty's flux on every side, and its derivative. `Penalty.forms` says what it computes."""

import numpy as np

from .loops import Loop


@Loop
def penalize(
    sizes: tuple, on: np.ndarray, across: np.ndarray, slots: np.ndarray, weights: np.ndarray,
    corners: np.ndarray, basis: np.ndarray, lengths: np.ndarray, areas: np.ndarray,
    vertices: np.ndarray, c_at: np.ndarray, r_at: np.ndarray, law: tuple[float, ...],
    data: np.ndarray, u: np.ndarray, before: np.ndarray, vector: np.ndarray, blocks: np.ndarray,
) -> None:  # fmt: skip
    """Add J(u; ·) to `vector`, or write its derivative by the jump to `blocks`, if either has room.

    Of `c_at` and `r_at`, by vertex, either may be empty. So may `before`, the iterate before u.
    With it the derivative leans towards the secant where the last step shrank or reversed a jump,
    since the tangent of |t|^(p-2) t overshoots a root near 0, for p ≤ 1.5 without end.
    """
    d, w, n, nf = len(sizes[0]), len(sizes[1]), len(sizes[2]), len(sizes[3])
    gain, power, offset, least, give, lift, delta, pivot = law
    jumps, olds, t = np.empty(nf * w), np.empty(nf * w), np.empty(w)
    for c in range(len(slots)):
        for f in range(d + 1):
            slot, area, per_length = slots[c, f], areas[c, f], 1 / lengths[c, f]
            kept = 0.0 if slot else 1.0
            for k in range(nf * w):
                ours, theirs = (c * n + on[f, k // w]) * w + k % w, across[c, f, k // w] * w + k % w
                jumps[k] = u[ours] - kept * u[theirs]
                if len(before):
                    olds[k] = before[ours] - kept * before[theirs]
                for s in range(nf * w if len(blocks) else 0):
                    blocks[c, f, k, s] = 0.0
            for q in range(len(weights) if area else 0):
                square = product = old_square = 0.0
                for a in range(w):
                    new = old = -data[slot, q, a]
                    for j in range(nf):
                        new += basis[q, j] * jumps[j * w + a]
                        old += basis[q, j] * olds[j * w + a]
                    t[a] = new
                    square, product, old_square = (
                        square + new * new,
                        product + new * old,
                        old_square + old * old,
                    )
                size, floor, reaction = 1.0, least, 0.0
                if len(c_at):
                    size = 0.0
                    for v in range(d):
                        size += corners[q, v] * c_at[vertices[c, v + (v >= f)]]
                    if give:
                        floor = max(least, min((size * give) ** lift - delta, pivot))
                for v in range(d if len(r_at) else 0):
                    reaction += corners[q, v] * r_at[vertices[c, v + (v >= f)]] / 2
                slope = np.sqrt(square) * per_length
                viscosity = offset + max(slope, floor)
                if power != 1:
                    viscosity = np.exp(power * np.log(viscosity)) if power else 1.0
                viscosity *= gain * size * per_length * area * weights[q]
                secant = viscosity + reaction * weights[q]
                if len(vector):
                    for k in range(nf * w):
                        vector[(c * n + on[f, k // w]) * w + k % w] += (
                            secant * t[k % w] * basis[q, k // w]
                        )
                if len(blocks):
                    bend = (
                        viscosity * power * slope / ((offset + slope) * square)
                        if slope > floor
                        else 0.0
                    )
                    if len(before) and old_square:
                        bend *= min(1.0, max(0.0, product / old_square))
                    for k in range(nf * w):
                        for s in range(nf * w):
                            entry = bend * t[k % w] * t[s % w] + secant * (k % w == s % w)
                            blocks[c, f, k, s] += entry * basis[q, k // w] * basis[q, s // w]
