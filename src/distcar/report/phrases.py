"""Wording that the methods of prediction and of exposure-response share."""

from collections.abc import Mapping
from typing import Any

from distcar.report.contents import Contents

# The words with which the text cites a source: the source.
REFERENCES = {
    "Lee and Davies": "Lee, D. and Davies, V. (2026). A spatial random forest algorithm for population-level "
    "epidemiological risk assessment.",
    "Liu": "Liu, X. (2020). Incorporating spatial autocorrelation in machine learning. MSc thesis, University of "
    "Twente.",
    "MacBride": "MacBride, C., Davies, V. and Lee, D. Conditional autoregressive models fused with random forests to "
    "improve small-area spatial prediction.",
    "Wai": "Wai, T. H., Young, M. T. and Szpiro, A. A. (2021). Random spatial forests.",
}


def neighbours_sentence(contents: Contents) -> str:
    if not (graph := contents.study.get("graph")):
        return ""
    parts = len(graph["component_sizes"])
    joined = "; any area with none was linked to its nearest" * graph["islands_linked"]
    return (
        f"Neighbours came from {graph['source']}{joined} ({graph['links']:,} links"
        f"{f', {parts:,} connected components' * (parts > 1)})."
    )


def posterior_phrase(spec: Mapping[str, Any], is_gaussian: bool = True) -> str:
    if spec["engine"] != "pymc":
        latent = "found exactly" if is_gaussian else "approximated by expectation propagation"
        return f"{latent} for given hyperparameters, and integrated numerically over those"
    size = f" ({spec['chains']} chains of {spec['draws']:,} draws)" if "chains" in spec else ""
    return f"sampled by the No-U-Turn sampler{size}"
