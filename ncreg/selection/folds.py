"""Folds and half-samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..data.division import Division, Split
from ..data.sample import Sample
from ..errors import DataError, counted, listing
from ..families import Family
from ..families.measures import Measure, RankMeasure

MOST_COPIES = 2_000_000  # beyond this many, the copies of a row go to halves by a binomial draw, and not one by one


@dataclass(frozen=True)
class Folds:
    """How rows are to be divided: by the user's labels, coded from zero, or splits, or into `count` at random."""

    count: int
    seed: int
    labels: Array | None = None
    splits: Sequence[Split] | None = None  # This is empty if they were given, but the fit was saved without its rows.

    @property
    def are_random(self) -> bool:
        return self.labels is None and self.splits is None

    def check(self, rows: int) -> None:
        if self.are_random and self.count > rows:
            raise DataError(
                f"folds={self.count} is more than the {counted(rows, 'row')} that can be used. "
                "Use fewer folds, or select='hbic', or give lam=."
            )
        if self.count < 2 and self.splits is None:
            raise DataError("folds has the same label in every row; cross-validation needs at least two.")

    def divide(self, family: Family, sample: Sample, measure: Measure) -> Division:
        """The rows of each fold, checked so that every training set can be fitted and every test set measured."""
        self.check(sample.nobs)
        if self.splits is None:
            division = self.by_label(family, sample)
        else:
            labels = _labels_of_partition(self.splits, len(sample.y))
            division = Division(sample, self.count, labels, self.splits)
        y = division.sample.y
        if self.splits is not None or family.fold_strata(y).any():
            for fold in range(self.count):
                check_training(family, y[division.training(fold)])
        if isinstance(measure, RankMeasure):
            for fold in range(self.count):
                self._check_test(measure, fold, y[division.test(fold)])
        return division

    def _check_test(self, measure: Measure, fold: int, y: Array) -> None:
        fault = measure.fault(y)
        if fault:
            remedy = "fewer folds" if self.are_random else "stratified folds"
            raise DataError(
                f"measure={measure.name!r} is computed within each test fold, but in fold {fold + 1} of {self.count} "
                f"the response {fault}. Use {remedy}, or measure='deviance'."
            )

    def by_label(self, family: Family, sample: Sample) -> Division:
        """A row that occurs several times is cut into one row for each fold that its copies fall in."""
        origin = None
        strata = family.fold_strata(sample.y)
        if self.labels is not None:
            folds = self.labels
        elif sample.cluster is not None:
            folds = self._deal_clusters(_strata_of_clusters(strata, sample))[sample.cluster]
        elif sample.has_repeats:
            copies = self._deal_copies(strata, sample.frequency)
            origin, folds = np.nonzero(copies)
            sample = sample.take(origin, copies[origin, folds])
        else:
            folds = self.deal(strata, first_places(np.bincount(strata)))
        folds = folds.astype(np.min_scalar_type(self.count))  # small integers sort in linear time
        return Division(sample, self.count, folds, origin=origin)

    def deal(self, strata: Array, places: Array) -> Array:
        """Deal the rows into folds like cards. They are numbered in turn, from `places[s]` on in stratum s.

        Each run of `count` places gets the folds in an order of its own, drawn from a hash of the
        places. So rows held on different machines get the folds that they would get on one.
        """
        folds = np.empty(len(strata), int)
        for stratum, first in enumerate(places.tolist()):
            rows = np.flatnonzero(strata == stratum)
            runs = np.arange(first // self.count, (first + len(rows)) // self.count + 1)
            skipped = first % self.count  # The stratum can begin part of the way through a run.
            folds[rows] = self._orders(runs).ravel()[skipped : skipped + len(rows)]
        return folds

    def _orders(self, runs: Array) -> Array:
        """For each run of places, the fold of each place in it."""
        key = np.random.SeedSequence(self.seed).generate_state(1, np.uint64)
        places = runs[:, None] * self.count + np.arange(self.count)
        return _hash(places.astype(np.uint64) + key).argsort(axis=1)

    def _deal_clusters(self, cluster_strata: Array) -> Array:
        if self.count > len(cluster_strata):
            raise DataError(
                f"folds={self.count} is more than the {len(cluster_strata)} clusters, and a fold keeps each cluster "
                f"whole. Use folds={len(cluster_strata)}."
            )
        return self.deal(cluster_strata, first_places(np.bincount(cluster_strata)))

    def _deal_copies(self, strata: Array, frequency: Array) -> Array:
        """How many of each row's copies `deal` would put in each fold, found without listing the copies."""
        ends = np.empty(len(strata), np.int64)
        places = first_places(np.bincount(strata, frequency))
        for stratum, first in enumerate(places.tolist()):
            rows = strata == stratum
            ends[rows] = int(first) + np.cumsum(frequency[rows])
        return np.asarray(self._dealt_before(ends) - self._dealt_before(ends - frequency))

    def _dealt_before(self, places: Array) -> Array:
        """For each place, how many earlier places each fold has."""
        runs, within = np.divmod(places, self.count)
        place_of_fold = self._orders(runs).argsort(axis=1)
        return np.asarray(runs[:, None] + (place_of_fold < within[:, None]))

    def halves(self, family: Family, sample: Sample, rng: np.random.Generator) -> tuple[Array, Array]:
        """Two stratified halves, each given as the number of copies of each row that it holds.

        A cluster stays whole. Without clusters, so do the rows that have one of the user's fold labels.
        """
        if sample.cluster is not None:
            cluster_strata = _strata_of_clusters(family.fold_strata(sample.y), sample)
            second = sample.frequency * _alternate(cluster_strata, rng)[sample.cluster]
        elif self.labels is not None:
            side_of_label = _alternate(np.zeros(self.count), rng)
            second = sample.frequency * side_of_label[self.labels]
        elif sample.has_repeats and sample.nobs > MOST_COPIES:
            second = rng.binomial(sample.frequency, 0.5)
        else:
            copies = sample.copies()
            side = _alternate(family.fold_strata(sample.y)[copies], rng)
            second = np.bincount(copies[side == 1], minlength=len(sample.y))
        return sample.frequency - second, second


def _labels_of_partition(splits: Sequence[Split], rows: int) -> Array | None:
    """The fold of each row, if the splits test each row once and train on all the others. Such folds share work."""
    if any(len(split.train) + len(split.test) != rows for split in splits):
        return None
    tested = np.concatenate([split.test for split in splits])
    if (np.bincount(tested, minlength=rows) != 1).any():
        return None
    labels = np.empty(rows, np.min_scalar_type(len(splits)))
    labels[tested] = np.repeat(np.arange(len(splits)), [len(split.test) for split in splits])
    return labels


def _strata_of_clusters(strata: Array, sample: Sample) -> Array:
    """A cluster takes the stratum of its rarest outcome, so that rare outcomes are spread over the folds."""
    cluster = sample.cluster
    assert cluster is not None
    rarest_first = np.argsort(np.bincount(strata, sample.frequency), kind="stable")
    rarity = np.argsort(rarest_first)
    rarest = np.full(cluster.max() + 1, rarity.max())
    np.minimum.at(rarest, cluster, rarity[strata])
    return np.asarray(rarest_first[rarest])


def _alternate(strata: Array, rng: np.random.Generator) -> Array:
    """Zero and one in turn, along a random order within each stratum."""
    order = np.lexsort((rng.random(len(strata)), strata))
    return np.asarray((np.argsort(order) + rng.integers(2)) % 2)


def check_training(family: Family, y: Array) -> None:
    """`y` is what is left of the response without one fold."""
    fault = family.fault(y)
    if fault:
        raise DataError(
            f"Without one of the folds, the response {fault}. Cross-validation needs at least two folds "
            "with each kind of outcome; use other folds, or select='hbic', or give lam=."
        )


def check_class_sizes(sample: Sample, classes: Sequence[object]) -> None:
    """Name the classes that one fold would leave without a row. Two classes that share a column need no names."""
    if not classes or sample.y.shape[1:] != (len(classes),):
        return
    rare = [label for label, size in zip(classes, sample.frequency @ sample.y, strict=True) if size < 2]
    if rare:
        raise DataError(
            f"Cross-validation needs at least two rows of each class, but there is only one of {listing(rare)}. "
            "Merge or drop rare classes, or use select='hbic', or give lam=."
        )


def first_places(counts: Array) -> Array:
    """The number of each stratum's first row. The rarest goes first, so that its rows fall in different folds."""
    order = np.argsort(counts, kind="stable")
    starts = np.cumsum(counts[order]) - counts[order]
    return np.asarray(starts[np.argsort(order)])


def _hash(x: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood 2014)."""
    x = x * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))
