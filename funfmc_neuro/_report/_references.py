"""The works that a methods paragraph can cite."""

import re
from typing import NamedTuple


class Reference(NamedTuple):
    """A work, as the text cites it and as the list gives it."""

    citation: str
    entry: str
    url: str


FUNFMC = Reference(
    "Mishra, Tan and Hsing, 2026",
    "Mishra A, Tan KM, Hsing T (2026). funFMC: Overlapping Clustering for Functional Data. "
    "arXiv:2607.13197.",
    "https://arxiv.org/abs/2607.13197",
)
ASEG = Reference(
    "Fischl et al., 2002",
    "Fischl B, Salat DH, Busa E, et al. (2002). Whole brain segmentation: automated labeling of "
    "neuroanatomical structures in the human brain. Neuron, 33, 341–355.",
    "https://doi.org/10.1016/S0896-6273(02)00569-X",
)
BENJAMINI_HOCHBERG = Reference(
    "Benjamini and Hochberg, 1995",
    "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical and "
    "powerful approach to multiple testing. Journal of the Royal Statistical Society B, 57, "
    "289–300.",
    "https://doi.org/10.1111/j.2517-6161.1995.tb02031.x",
)
COMPCOR = Reference(
    "Behzadi et al., 2007",
    "Behzadi Y, Restom K, Liau J, Liu TT (2007). A component based noise correction method "
    "(CompCor) for BOLD and perfusion based fMRI. NeuroImage, 37, 90–101.",
    "https://doi.org/10.1016/j.neuroimage.2007.04.042",
)
FMRIPREP = Reference(
    "Esteban et al., 2019",
    "Esteban O, Markiewicz CJ, Blair RW, et al. (2019). fMRIPrep: a robust preprocessing "
    "pipeline for functional MRI. Nature Methods, 16, 111–116.",
    "https://doi.org/10.1038/s41592-018-0235-4",
)
HCP_PIPELINES = Reference(
    "Glasser et al., 2013",
    "Glasser MF, Sotiropoulos SN, Wilson JA, et al. (2013). The minimal preprocessing pipelines "
    "for the Human Connectome Project. NeuroImage, 80, 105–124.",
    "https://doi.org/10.1016/j.neuroimage.2013.04.127",
)
SCHAEFER = Reference(
    "Schaefer et al., 2018",
    "Schaefer A, Kong R, Gordon EM, et al. (2018). Local-global parcellation of the human "
    "cerebral cortex from intrinsic functional connectivity MRI. Cerebral Cortex, 28, 3095–3114.",
    "https://doi.org/10.1093/cercor/bhx179",
)
TEMPLATEFLOW = Reference(
    "Ciric et al., 2022",
    "Ciric R, Thompson WH, Lorenz R, et al. (2022). TemplateFlow: FAIR-sharing of multi-scale, "
    "multi-species brain models. Nature Methods, 19, 1568–1571.",
    "https://doi.org/10.1038/s41592-022-01681-2",
)
TIAN = Reference(
    "Tian et al., 2020",
    "Tian Y, Margulies DS, Breakspear M, Zalesky A (2020). Topographic organization of the human "
    "subcortex unveiled with functional connectivity gradients. Nature Neuroscience, 23, "
    "1421–1432.",
    "https://doi.org/10.1038/s41593-020-00711-6",
)
VARIMAX = Reference(
    "Kaiser, 1958",
    "Kaiser HF (1958). The varimax criterion for analytic rotation in factor analysis. "
    "Psychometrika, 23, 187–200.",
    "https://doi.org/10.1007/BF02289233",
)
WANG_LINDSAY = Reference(
    "Wang and Lindsay, 2014",
    "Wang Q, Lindsay B (2014). Variance estimation of a general U-statistic with application to "
    "cross-validation. Statistica Sinica, 24, 1117–1141.",
    "https://doi.org/10.5705/ss.2012.215",
)
XCP_D = Reference(
    "Mehta et al., 2024",
    "Mehta K, Salo T, Madison TJ, et al. (2024). XCP-D: A robust pipeline for the "
    "post-processing of fMRI data. Imaging Neuroscience, 2, 1–26.",
    "https://doi.org/10.1162/imag_a_00257",
)
YEO = Reference(
    "Yeo et al., 2011",
    "Yeo BTT, Krienen FM, Sepulcre J, et al. (2011). The organization of the human cerebral "
    "cortex estimated by intrinsic functional connectivity. Journal of Neurophysiology, 106, "
    "1125–1165.",
    "https://doi.org/10.1152/jn.00338.2011",
)


class Bibliography:
    """Collects what a text cites, so that the list holds those works and no others."""

    def __init__(self) -> None:
        self._cited: set[Reference] = set()

    def cite(self, reference: Reference) -> str:
        """Give the citation in its brackets."""
        self._cited.add(reference)
        return f"({reference.citation})"

    def fill(self, text: str) -> str:
        """Cite the works above that `text` names in braces."""
        return re.sub(r"\{([A-Z_]+)\}", lambda name: self.cite(globals()[name[1]]), text)

    def references(self) -> list[Reference]:
        """List the cited works by first author."""
        return sorted(self._cited)
