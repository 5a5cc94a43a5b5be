"""Mean-field optima of the Fig. 5 system, found by a separate implementation from 25 starts each."""

FIG5_OPTIMA = [
    (2.1, "no-capture", "aoi", 2305.819),
    (2.1, "capture", "aoi", 2099.085),
    (2.5, "no-capture", "aoi", 2286.331),
    (2.5, "capture", "aoi", 2063.561),
    (2.5, "no-capture", "throughput", 0.365664),
    (2.5, "capture", "throughput", 0.399239),
]


def matches_or_beats(optimum, known):
    if optimum.objective == "aoi":
        return optimum.result.average_aoi <= known * (1 + 2e-6)
    return optimum.result.throughput >= known * (1 - 2e-6)
