"""The works that a methods paragraph can cite."""

import re
from typing import NamedTuple

_TBME = "IEEE Transactions on Biomedical Engineering"
_ACCENTS = {"ü": r"{\"u}", "Ö": r"{\"O}", "&": r"\&"}


class Work(NamedTuple):
    """``authors`` are in BibTeX's form. A work without a ``volume`` is a conference paper."""

    authors: str
    year: int
    title: str
    venue: str
    volume: str
    pages: str

    def _names(self) -> list[str]:
        return self.authors.split(" and ")

    def citation(self) -> str:
        """As it stands in a text: "Ledoit and Wolf, 2004"."""
        names = [name.partition(",")[0] for name in self._names()]
        return f"{names[0] + ' et al.' if len(names) > 2 else ' and '.join(names)}, {self.year}"

    def entry(self) -> str:
        """As it stands in a list of references."""
        names = ", ".join(self._names()).replace(", others", " et al.")
        place = f"{self.venue} {self.volume}".strip()
        return f"{names} ({self.year}). {self.title}. {place}, {self.pages}."

    def bibtex(self, key: str) -> str:
        kind, venue = ("article", "journal") if self.volume else ("inproceedings", "booktitle")
        fields = {
            "author": self.authors,
            # Braces keep a style from lowering the capitals inside a title.
            "title": re.sub(r"(?<!^)\b[A-Z]\w*|^\w+[A-Z]\w*", r"{\g<0>}", self.title),
            venue: self.venue,
            "volume": self.volume,
            "pages": self.pages.replace("-", "--"),
            "year": str(self.year),
        }
        body = "".join(f"  {name} = {{{text}}},\n" for name, text in fields.items() if text)
        return f"@{kind}{{{key},\n{body.translate(str.maketrans(_ACCENTS))}}}\n"


_BARACHANT = "Barachant, A. and Bonnet, S. and Congedo, M. and Jutten, C."
WORKS = {
    "ang2008": Work(
        "Ang, K. K. and Chin, Z. Y. and Zhang, H. and Guan, C.", 2008,
        "Filter bank common spatial pattern (FBCSP) in brain-computer interface",
        "IEEE International Joint Conference on Neural Networks", "", "2390-2397",
    ),
    "aydemir2016": Work(
        "Aydemir, Ö.", 2016,
        "Common spatial pattern-based feature extraction from the best time segment of BCI data",
        "Turkish Journal of Electrical Engineering & Computer Sciences", "24", "3976-3986",
    ),
    "barachant2010": Work(
        _BARACHANT, 2010, "Riemannian geometry applied to BCI classification",
        "Latent Variable Analysis and Signal Separation", "", "629-636",
    ),
    "barachant2012": Work(
        _BARACHANT, 2012,
        "Multiclass brain-computer interface classification by Riemannian geometry",
        _TBME, "59", "920-928",
    ),
    "barachant2013": Work(
        "Barachant, A. and Andreev, A. and Congedo, M.", 2013,
        "The Riemannian potato: an automatic and adaptive artifact detection method for online "
        "experiments using Riemannian geometry", "TOBI Workshop IV", "", "19-20",
    ),
    "blankertz2008": Work(
        "Blankertz, B. and Tomioka, R. and Lemm, S. and Kawanabe, M. and Müller, K.-R.", 2008,
        "Optimizing spatial filters for robust EEG single-trial analysis",
        "IEEE Signal Processing Magazine", "25", "41-56",
    ),
    "chen2010": Work(
        "Chen, Y. and Wiesel, A. and Eldar, Y. C. and Hero, A. O.", 2010,
        "Shrinkage algorithms for MMSE covariance estimation",
        "IEEE Transactions on Signal Processing", "58", "5016-5029",
    ),
    "dornhege2004": Work(
        "Dornhege, G. and Blankertz, B. and Curio, G. and Müller, K.-R.", 2004,
        "Boosting bit rates in noninvasive EEG single-trial classifications by feature "
        "combination and multiclass paradigms", _TBME, "51", "993-1002",
    ),
    "goldberger2000": Work(
        "Goldberger, A. L. and Amaral, L. A. N. and Glass, L. and others", 2000,
        "PhysioBank, PhysioToolkit, and PhysioNet: components of a new research resource for "
        "complex physiologic signals", "Circulation", "101", "e215-e220",
    ),
    "he2020": Work(
        "He, H. and Wu, D.", 2020,
        "Transfer learning for brain-computer interfaces: a Euclidean space data alignment "
        "approach", _TBME, "67", "399-410",
    ),
    "holm1979": Work(
        "Holm, S.", 1979, "A simple sequentially rejective multiple test procedure",
        "Scandinavian Journal of Statistics", "6", "65-70",
    ),
    "lawhern2018": Work(
        "Lawhern, V. J. and Solon, A. J. and Waytowich, N. R. and Gordon, S. M. and Hung, C. P. "
        "and Lance, B. J.", 2018,
        "EEGNet: a compact convolutional neural network for EEG-based brain-computer interfaces",
        "Journal of Neural Engineering", "15", "056013",
    ),
    "ledoit2004": Work(
        "Ledoit, O. and Wolf, M.", 2004,
        "A well-conditioned estimator for large-dimensional covariance matrices",
        "Journal of Multivariate Analysis", "88", "365-411",
    ),
    "mcnemar1947": Work(
        "McNemar, Q.", 1947,
        "Note on the sampling error of the difference between correlated proportions or "
        "percentages", "Psychometrika", "12", "153-157",
    ),
    "ojala2010": Work(
        "Ojala, M. and Garriga, G. C.", 2010,
        "Permutation tests for studying classifier performance",
        "Journal of Machine Learning Research", "11", "1833-1863",
    ),
    "schalk2004": Work(
        "Schalk, G. and McFarland, D. J. and Hinterberger, T. and Birbaumer, N. and Wolpaw, J. R.",
        2004, "BCI2000: a general-purpose brain-computer interface (BCI) system",
        _TBME, "51", "1034-1043",
    ),
    "schirrmeister2017": Work(
        "Schirrmeister, R. T. and Springenberg, J. T. and Fiederer, L. D. J. and others", 2017,
        "Deep learning with convolutional neural networks for EEG decoding and visualization",
        "Human Brain Mapping", "38", "5391-5420",
    ),
    "tangermann2012": Work(
        "Tangermann, M. and Müller, K.-R. and Aertsen, A. and others", 2012,
        "Review of the BCI Competition IV", "Frontiers in Neuroscience", "6", "55",
    ),
    "wilson1927": Work(
        "Wilson, E. B.", 1927,
        "Probable inference, the law of succession, and statistical inference",
        "Journal of the American Statistical Association", "22", "209-212",
    ),
}  # fmt: skip


def cite(*keys: str) -> str:
    """A citation in brackets with a space before it; nothing for no keys."""
    return f" ({'; '.join(WORKS[key].citation() for key in keys)})" if keys else ""


def cited_in(text: str) -> dict[str, Work]:
    """The works that a text cites, in alphabetical order."""
    return {key: work for key, work in WORKS.items() if work.citation() in text}
