"""Expectation propagation that a graph network corrects, after the idea of GEPNet (arXiv 2201.03731).

EP takes the interference on each real axis to be Gaussian, which is wrong where few users are strongly
coupled.
Here the axes are the nodes of a graph, and the Gram matrix weighs its edges. In each EP iteration the nodes
exchange one round of messages, and each then shifts its estimate and rescales its precision.
"""

import torch

from duidd import core

HIDDEN = 8
NODE_FEATURES = 5
LEAST_VARIANCE, LEAST_SITE_PRECISION = 2e-6, 1e-3


class Corrector(torch.nn.Module):
    """One round of messages. Its output starts at zero, so the untrained detector is plain EP."""

    def __init__(self):
        super().__init__()
        self.encode = torch.nn.Linear(NODE_FEATURES + HIDDEN, HIDDEN)
        self.update = torch.nn.Linear(3 * HIDDEN, HIDDEN)
        self.read_out = torch.nn.Linear(HIDDEN, 2)
        torch.nn.init.zeros_(self.read_out.weight)
        torch.nn.init.zeros_(self.read_out.bias)

    def forward(self, features, memory, coupling):
        """`features` and `memory` are […, node, feature], and `coupling` is […, node, node]."""
        nodes = torch.tanh(self.encode(torch.cat([features, memory], -1)))
        heard = [coupling @ nodes, coupling.square() @ nodes]  # as amplitudes add, and as powers do
        memory = torch.tanh(self.update(torch.cat([nodes, *heard], -1)))
        return *self.read_out(memory).unbind(-1), memory


class GraphEp(core.TorchDetector):
    """EP on the 2U real axes, with a graph network between its filter and its moment matching."""

    name = "graph_ep"
    default_iterations = 2
    shares_parameters = True  # one network serves every stage and iteration
    extrinsic = False

    def __init__(self, options, link, place):
        super().__init__(options, link, place)
        self.corrector = Corrector()

    def parameters(self):
        return {"damping": core.Parameter(0.9, 0, 1)} if self.place.iterations > 1 else {}

    def detect(self, observation, prior, params):
        bits = self.link.bits_per_symbol
        real, imag = observation.gram.real, observation.gram.imag
        gram = torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2)
        matched = torch.cat([observation.matched.real, observation.matched.imag], -1)
        prior_of_axes = torch.cat([prior[..., 0::2], prior[..., 1::2]], -2)  # […, axis, bit of the axis]
        amplitude = gram.diagonal(0, -2, -1).clamp(min=1e-6).sqrt()
        coupling = gram / (amplitude[..., None] * amplitude[..., None, :]) * (1 - torch.eye(gram.shape[-1]))

        # Each axis has a Gaussian site in place of its constellation. Variances are doubled, as if complex.
        mean, variance = core.axis_moments(prior_of_axes, bits)
        variance, memory = 2 * variance, torch.zeros(*mean.shape, HIDDEN)
        for iteration in range(self.place.iterations):
            weights, precision = core.mmse_filter(gram, variance)
            estimate = mean + core.matvec(weights, matched - core.matvec(gram, mean))
            centre, spread = core.axis_posterior(estimate, precision, prior_of_axes, bits)
            deviation = (1 + precision).rsqrt()
            features = [
                centre - mean,
                torch.tanh((estimate - centre) / deviation),
                4 * spread,
                variance,
                deviation,
            ]
            shift, trust, memory = self.corrector(torch.stack(features, -1), memory, coupling)
            estimate, precision = estimate + shift * deviation, precision * 2 * torch.sigmoid(trust)
            if iteration < self.place.iterations - 1:
                centre, spread = core.axis_posterior(estimate, precision, prior_of_axes, bits)
                mean, variance = new_sites(
                    (mean, variance), (estimate, precision), (centre, 2 * spread), params["damping"]
                )
        llr = core.axis_demap(estimate, precision, bits)
        return torch.stack(llr.chunk(2, -2), -1).reshape(prior.shape)

    def cost(self):
        work = core.DetectorWork(self)
        _, users, elements, bits = work.sizes
        axes = 2 * users
        filtering = axes**2 * (axes + 1) / 2 + axes**2 + 4 * axes
        matching = 2 * axes * (5 * 2 ** (bits // 2) + 8)
        network = axes * HIDDEN * (NODE_FEATURES + 4 * HIDDEN + 2 * axes + 2)
        own = elements * self.place.iterations * (filtering + matching + network)
        return work.cancelling(own, opening=work.without_prior(own))


def new_sites(sites, cavity, posterior, damping):
    """Move each site towards posterior ÷ cavity. One whose precision would be negative stays."""
    (mean, variance), (estimate, precision), (centre, spread) = sites, cavity, posterior
    spread = spread.clamp(min=LEAST_VARIANCE)
    old, new = 1 / variance.clamp(min=LEAST_VARIANCE), 1 / spread - precision
    step = (new >= 0) * (1 - damping)
    variance = 1 / (old + step * (new - old)).clamp(min=LEAST_SITE_PRECISION)
    pull = mean * old + step * (centre / spread - estimate * precision - mean * old)
    return pull * variance, variance
