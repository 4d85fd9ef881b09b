"""What the models of Consensus and Ensemble share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from dclust.base.fields import record, stored
from dclust.base.model import Model, RowOutput
from dclust.base.parameters import SEED, one_of, whole
from dclust.engine.block import Array
from dclust.engine.per_row import RowFunction
from dclust.methods.consensus.agreement import Agreement, StoredAgreement
from dclust.methods.consensus.reaching import CRITERIA, Reached

CONFIDENCE = "confidence"
RULES = {"method": one_of(*CRITERIA), "n_clusters": whole(1) | one_of(None), "random_state": SEED}


@record
class AgreementModel(Model):
    """A consensus of members. Its centres only describe the clusters; it is the members that label rows."""

    objective_: float
    stored_agreement: StoredAgreement | None = None  # None after a fit on a matrix
    # Each cluster's stability is among the results so that a run's summary shows it.
    listed_stability: Array | None = stored("stability_", "results", default=None)

    @property
    @abstractmethod
    def agreement(self) -> Agreement:
        """How the members' labels of a row give its cluster."""

    @property
    def stability_(self) -> Array:
        return self.agreement.stability


class AgreementFields(TypedDict):
    """The fields of a model that come from reaching a consensus."""

    n_clusters_: int
    n_iter_: int
    findings: Sequence[str]
    objective_: float
    stored_agreement: StoredAgreement
    listed_stability: Array


def agreement_fields(reached: Reached) -> AgreementFields:
    agreement = reached.agreement
    return AgreementFields(
        n_clusters_=agreement.n_clusters,
        n_iter_=reached.n_iter,
        findings=reached.findings,
        objective_=reached.objective,
        stored_agreement=StoredAgreement.of(agreement),
        listed_stability=agreement.stability,
    )


def confidence_output(function: RowFunction) -> dict[str, RowOutput]:
    return {CONFIDENCE: RowOutput(function, np.float64, is_attribute=True)}
