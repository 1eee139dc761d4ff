"""The two messages of remote write, as far as each job reads them."""

from typing import Any, Final

from tidegate.protocols.skeleton import skeletons

NAME_LABEL: Final = "__name__"
SERVICE_LABEL: Final = "job"

Fields = dict[str, tuple[int, str]]

# A value is read as its bits, since a stale marker is one particular NaN.
POINTS: Final = skeletons(
    samples={"value": (1, "fixed64"), "timestamp": (2, "int64")},
    histograms={
        "count_int": (1, "uint64"),
        "count_float": (2, "double"),
        "sum": (3, "double"),
        "schema": (4, "sint32"),
        "zero_threshold": (5, "double"),
        "zero_count_int": (6, "uint64"),
        "zero_count_float": (7, "double"),
        "negative_spans": (8, "repeated Span"),
        "negative_deltas": (9, "repeated sint64"),
        "negative_counts": (10, "repeated double"),
        "positive_spans": (11, "repeated Span"),
        "positive_deltas": (12, "repeated sint64"),
        "positive_counts": (13, "repeated double"),
        "reset_hint": (14, "int32"),
        "timestamp": (15, "int64"),
        "custom_values": (16, "repeated double"),
    },
    Span={"offset": (1, "sint32"), "length": (2, "uint32")},
)
TIMES: Final = skeletons(
    samples={"timestamp": (2, "int64")}, histograms={"timestamp": (15, "int64")}
)
KINDS: Final = ("samples", "histograms")

# Neither message uses a field number of the other's, so one skeleton reads both.
REQUEST: Final = skeletons(
    Request={
        "series_1": (1, "repeated bytes"),
        "metadata": (3, "repeated bytes"),
        "symbols": (4, "repeated bytes"),
        "series_2": (5, "repeated bytes"),
    }
)["Request"]
FAMILY: Final = skeletons(
    Family={"type": (1, "int32"), "name": (2, "bytes"), "help": (4, "bytes"), "unit": (5, "bytes")}
)["Family"]


class Version:
    """The classes for one version. In 2.0, histograms and exemplars have swapped numbers."""

    def __init__(
        self, major: int, series: int, histograms: int, exemplars: int, label: str, more: Fields
    ) -> None:
        self.major = major
        self.field = f"series_{major}"
        self.numbers = {"samples": 2, "histograms": histograms, "exemplars": exemplars}
        points = {kind: (self.numbers[kind], "repeated bytes") for kind in KINDS}
        labels = {"labels": (1, f"repeated {label}")}
        whole = skeletons(
            Series={**labels, **points, "exemplars": (exemplars, "repeated Exemplar"), **more},
            Exemplar={**labels, "value": (2, "fixed64"), "timestamp": (3, "int64")},
            Label={"name": (1, "bytes"), "value": (2, "bytes")},
            Metadata={"type": (1, "int32"), "help": (3, "uint32"), "unit": (4, "uint32")},
        )
        self.series: Any = whole["Series"]
        # Stripped, a series is two bytes for each sample, histogram and exemplar.
        members = {kind: (number, "repeated Empty") for kind, number in self.numbers.items()}
        self.shapes: Any = skeletons(
            Request={"series": (series, "repeated Series")}, Series=members, Empty={}
        )["Request"]
        # In these two, all the series merge into one.
        self.totals: Any = skeletons(
            Request={"series": (series, "Series")}, Series=members, Empty={}
        )["Request"]
        self.points: Any = skeletons(Request={"series": (series, "Series")}, Series=points)[
            "Request"
        ]


V1: Final = Version(1, series=1, histograms=4, exemplars=3, label="Label", more={})
V2: Final = Version(
    2,
    series=5,
    histograms=3,
    exemplars=4,
    label="uint32",
    more={"metadata": (5, "Metadata"), "created_timestamp": (6, "int64")},
)

# Of 2.0, with all the series merged: their packed label references, and every reference.
PACKED_LABELS: Final = skeletons(
    Request={"series": (5, "Series")}, Series={"labels": (1, "repeated bytes")}
)["Request"]
REFERENCES: Final = skeletons(
    Series={"labels": (1, "repeated uint32"), "exemplar": (4, "Labels"), "metadata": (5, "Texts")},
    Labels={"labels": (1, "repeated uint32")},
    Texts={"help": (3, "repeated uint32"), "unit": (4, "repeated uint32")},
)["Series"]
