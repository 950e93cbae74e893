"""A reversible walk of the atoms under their prior and a guide."""

import torch
from torch import Generator, Tensor

from torchcr.design.priors import lower_bound
from torchcr.inference.atoms.guide import Guide
from torchcr.inference.atoms.proposals import Cloud, Proposal, Proposer
from torchcr.ops.random import gamma, normal_like, uniform_like
from torchcr.parts.gamma_process_arrival import GammaProcessArrival
from torchcr.parts.gamma_process_prior import log_jump_density

_GROUPS_AT_ONCE = 4


class Walk:
    """Each step is reversible, and a call takes them in an order that reads the same backwards."""

    def __init__(self, part: GammaProcessArrival, guide: Guide, generator: Generator) -> None:
        self._part, self._guide, self._generator = part, guide, generator
        self._proposer = Proposer(part, guide, generator)
        bits = torch.arange(_GROUPS_AT_ONCE, device=guide.counts.device)
        self._subsets = (torch.arange(2**_GROUPS_AT_ONCE, device=bits.device)[:, None] >> bits & 1).to(guide.counts)

    def __call__(self, cloud: Cloud, steps: str) -> Cloud:
        """`steps` has a letter for each, up to the middle one."""
        propose = self._proposer
        kinds = {
            "f": lambda cloud: self.settle(propose.afresh(self._shuffled(cloud))),
            "a": lambda cloud: self.settle(propose.alone(self._shuffled(cloud))),
            "p": lambda cloud: self.settle(propose.in_pairs(cloud, by_weight=False)),
            "h": lambda cloud: self.settle(propose.in_pairs(cloud, by_weight=True)),
            "s": self.stretch,
            "t": self.rescale,
            "c": self.concentrate,
        }
        for letter in steps + steps[-2::-1]:
            cloud = kinds[letter](cloud)
        return self._shuffled(cloud)

    def settle(self, proposal: Proposal) -> Cloud:
        """Decide on a few groups at a time, by a Gibbs draw among all the subsets of them that could be accepted."""
        cloud, (rows, groups), subsets = proposal.current, proposal.log_ratio.shape, self._subsets
        old = cloud.masses * cloud.atoms[0].exp()[..., None]
        change = (proposal.masses * proposal.atoms[0].exp()[..., None] - old).unflatten(1, (-1, groups)).sum(1)
        spare = -groups % _GROUPS_AT_ONCE
        change = torch.nn.functional.pad(change.nan_to_num_(0.0, 0.0, 0.0), (0, 0, 0, spare))
        log_ratio = torch.nn.functional.pad(proposal.log_ratio.nan_to_num(-1e30, -1e30, -1e30), (0, spare))
        changes = subsets @ change.view(rows, -1, _GROUPS_AT_ONCE, change.shape[2])
        scores = log_ratio.view(rows, -1, _GROUPS_AT_ONCE) @ subsets.T
        scores -= uniform_like(scores, self._generator).log_().neg_().log_()
        mass, chosen = old.sum(1, keepdim=True), []
        for block, score in zip(changes.unbind(1), scores.unbind(1), strict=True):
            candidates = block + mass
            chosen.append((self._guide.log_likelihood(candidates) + score).argmax(1, keepdim=True))
            mass = candidates.gather(1, chosen[-1][..., None].expand_as(mass))
        accepted = subsets[torch.cat(chosen, 1)].flatten(1)[:, :groups].repeat(1, old.shape[1] // groups) > 0
        atoms = torch.where(accepted, proposal.atoms, cloud.atoms)
        return cloud._replace(atoms=atoms, masses=torch.where(accepted[..., None], proposal.masses, cloud.masses))

    def stretch(self, cloud: Cloud) -> Cloud:
        """Stretch the log weights below a random level, and the depth with them; α shrinks as the depth grows."""
        x, log_factor = cloud.atoms[0], 0.3 * normal_like(cloud.depth, self._generator)
        level = -uniform_like(cloud.depth, self._generator) * self._proposer.animals_per_weight.log()
        every = torch.cat([x, -cloud.depth], 1)
        below = (every - level).clamp(max=0)
        every = torch.addcmul(every, below, log_factor.expm1())
        depth = -every[:, -1:]
        concentration = cloud.concentration * cloud.depth / depth
        log_jacobian = (below < 0).sum(1, keepdim=True) * log_factor + (cloud.depth / depth).log()
        return self._reweighted(cloud, every[:, :-1], depth, concentration, log_jacobian)

    def rescale(self, cloud: Cloud) -> Cloud:
        """Scale all the weights, which the likelihood cannot notice."""
        shift = 0.8 * normal_like(cloud.depth, self._generator)
        return self._reweighted(cloud, cloud.atoms[0] + shift, cloud.depth - shift, cloud.concentration, 0.0)

    def concentrate(self, cloud: Cloud) -> Cloud:
        """α is proposed from its conditional under a prior flat in log α."""
        proposed = gamma(torch.full_like(cloud.depth, cloud.atoms.shape[2] + 1), self._generator) / cloud.depth
        before, after = (self._log_hyperprior(each) + each.log() for each in (cloud.concentration, proposed))
        return cloud._replace(concentration=torch.where(self._accepted(after - before), proposed, cloud.concentration))

    def _reweighted(
        self, cloud: Cloud, x: Tensor, depth: Tensor, concentration: Tensor, log_jacobian: Tensor | float
    ) -> Cloud:
        x, depth, concentration = (
            torch.stack(pair, 1)
            for pair in ((cloud.atoms[0], x), (cloud.depth, depth), (cloud.concentration, concentration))
        )
        atoms = x.shape[2]
        height = self._log_hyperprior(concentration) + (atoms + 1) * concentration.log() + atoms * depth.log()
        height = (height - concentration * depth)[..., 0] + log_jump_density(x, depth).sum(2)
        height += self._guide.log_likelihood(x.exp() @ cloud.masses)
        accepted = self._accepted(height.diff() + log_jacobian)
        x, depth, concentration = (torch.where(accepted, each[:, 1], each[:, 0]) for each in (x, depth, concentration))
        return Cloud(torch.cat([x[None], cloud.atoms[1:]]), cloud.masses, concentration, depth)

    def _log_hyperprior(self, concentration: Tensor) -> Tensor:
        prior = self._part.concentration_prior
        allowed = (concentration > lower_bound(prior)) & (
            concentration < getattr(prior.support, "upper_bound", torch.inf)
        )
        return prior.log_prob(concentration).where(allowed, -torch.inf)

    def _accepted(self, log_ratio: Tensor) -> Tensor:
        return uniform_like(log_ratio, self._generator).log() < log_ratio

    def _shuffled(self, cloud: Cloud) -> Cloud:
        return cloud.ordered(uniform_like(cloud.atoms[0], self._generator).argsort(1))
