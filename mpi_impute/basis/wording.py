"""Terms in words, with thresholds in the covariates' own units."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import isinf

from impute_kernels.terms import BOX
from mpi_impute.basis.atoms import Atom, Term
from mpi_impute.basis.basis import Basis
from mpi_impute.basis.features import Features
from mpi_impute.encoding.inputs import Category, Input

_POINT_WIDTH = 1e-6  # A box narrower than this, in standard units, stands for a single value.


@dataclass(frozen=True, slots=True)
class Wording:
    """Names features and atoms for the user."""

    features: Features
    inputs: Sequence[Input]

    def name(self, feature: int) -> str:
        derived = self.features.derivation(feature)
        return self.inputs[feature].name if derived is None else derived.words(self)

    def threshold(self, feature: int, value: float) -> tuple[str, float]:
        """Return a feature's name, and one of its values in the covariate's own units."""
        features = self.features
        if (derived := features.derivation(feature)) is not None:
            return derived.threshold(value, self)
        return self.name(feature), features.centre[feature] + features.scale[feature] * value

    def atom(self, atom: Atom) -> str:
        feature = atom.feature
        covariate = self.inputs[feature] if feature < len(self.inputs) else None
        if isinstance(covariate, Category):
            return f"[{covariate.name} = {covariate.labels[round(atom.low + 0.5)]}]"
        if atom.kind == BOX:
            return f"[{self.span(feature, atom.low, atom.high)}]"
        if not atom.is_hinge:
            return self.name(feature)
        name, knot = self.threshold(feature, atom.shift)
        return f"({name} {'above' if atom.low == 0.0 else 'below'} {knot:.4g})"

    def span(self, feature: int, low: float, high: float) -> str:
        """Describe the interval low < feature ≤ high."""
        (name, start), (_, end) = self.threshold(feature, low), self.threshold(feature, high)
        if isinf(low) or isinf(high):
            return f"{name} ≤ {end:.6g}" if isinf(low) else f"{name} > {start:.6g}"
        if high - low < _POINT_WIDTH:
            middle = (start + end) / 2
            return f"{name} = {0.0 if abs(middle) < end - start else middle:.6g}"
        return f"{start:.6g} < {name} ≤ {end:.6g}"


def describe_terms(basis: Basis, inputs: Sequence[Input]) -> list[str]:
    wording = Wording(basis.features, inputs)
    words = {atom: wording.atom(atom) for atom in {atom for term in basis.terms for atom in term}}

    def phrase(term: Term) -> str:
        powers = Counter(words[atom] for atom in term)
        return " × ".join(f"{word}^{n}" if n > 1 else word for word, n in powers.items())

    return [phrase(term) or "constant" for term in basis.terms]
