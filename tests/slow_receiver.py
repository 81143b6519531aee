"""A decoder that shares no code with the product."""

import numpy as np


def decode(graph, llr, messages, values):
    """Layered offset min-sum, a check at a time. It changes `messages`."""
    total = np.zeros(graph.variable_count)
    total[graph.known_zero], total[graph.sent] = 1e4, -llr
    checks = [tuple(check) for row in reversed(range(len(graph.rows))) for check in graph.neighbours(row)]
    for check in checks:
        messages[check] = values.get("decoder.gamma", 0) * messages.get(check, np.zeros(len(check)))
        total[list(check)] += messages[check]
    for mu, xi, scale, offset in zip(
        *(values[f"decoder.{key}"] for key in ("mu", "xi", "scale", "offset")), strict=True
    ):
        for check in checks:
            phi = total[list(check)] - messages[check]
            rest = [np.delete(phi, edge) for edge in range(len(phi))]
            new = [
                np.prod(np.where(each < 0, -1, 1)) * max(scale * min(*abs(each), 1e3) - offset, 0)
                for each in rest
            ]
            messages[check] = (1 - mu - xi) * np.array(new) + mu * messages[check] + xi * phi
            total[list(check)] = phi + messages[check]
    return -total[graph.sent], -total[graph.info]
