"""The model's tuned constants. Lengths are in RMS radii, and costs in nats."""

from typing import NamedTuple


class Constants(NamedTuple):
    # The expected variance of the shifts, and how many points the prior on it counts as. More of the first
    # allows more bend, and lets chance matches look better.
    amplitude: float = 0.022
    prior_count: float = 3.6
    # Stiffness is noise over amplitude. A stronger pull to the usual value keeps a few points from seeming exact.
    usual_stiffness: float = 0.13
    stiffness_pull: float = 2.7
    # A Beta prior on the share of points that follow the warp. More inliers make outliers dearer.
    prior_inliers: float = 20.0
    prior_outliers: float = 0.65
    # How much an outlier prefers a partner near its place.
    tail: float = 0.5
    # Heavy-tailed pulls towards equal centres and equal spreads: most pairs are framed alike, and some not at all.
    centre_pull: float = 2.0
    centre_width: float = 0.42
    scale_pull: float = 10.0
    scale_width: float = 0.34
    # Towards no turn. It fades as `max_rotation` rises to 180.
    turn_pull: float = 12.0
    # With `partial`, the credit for following the warp, which stands in for all the matches near the best one.
    partial_bonus: float = 2.0
    # What it costs to call a known pair an outlier. Less forgives a landmark that moved; more lets it set the pose.
    known_outlier: float = 10.0


class PriorConstants(NamedTuple):
    """Variances are in units of the amplitude."""

    # (width, variance) of the local and the broad bend, then the variances of the affine part and a common shift.
    bends: tuple[tuple[float, float], ...] = ((0.46, 0.27), (1.45, 3.7))
    affine: float = 0.9
    common: float = 10.0
    # Points beyond this many share basis functions. More follow finer bends, at a cubic cost.
    rank: int = 48
    # For the caller's S-bar: the variance of a shift against its neighbours', the weight that ties each point to
    # the pose, the affine part, and the prior count, which is low since the weights' overall size means nothing.
    given_variance: float = 0.5
    given_tie: float = 1e-3
    given_affine: float = 5.0
    given_prior_count: float = 1.0
    # The cost of a mirror image, and the further cost of one that is not left to right.
    mirror_cost: float = 2.6
    other_axis_cost: float = 8.0


class UnaryConstants(NamedTuple):
    """A slope is how many nats the usual lead of a point's best cost is worth."""

    # The slope of costs that show no sign of being more than noise.
    least_slope: float = 0.125
    # How many standard errors of a lead are put down to chance. More ignores weak features; fewer believes noise.
    accident: float = 1.5
    certain_slope: float = 16.0
    # With `partial`, features match what the warp leaves, so it need not stretch to claim every point: the prior on
    # its share is vague, with this many inliers and outliers, and its credit is smaller.
    partial_share: float = 2.0
    partial_bonus: float = 1.25


class ShapeDescriptorConstants(NamedTuple):
    """For loosely related pairs without a unary."""

    # Where `evidence` is not above 0, looseness is how far the best warp falls short of these odds, in nats a point.
    odds: float = 2.5
    loosest: float = 3.0
    # Spacing is the distance to these nearest neighbours, and to the middle one.
    neighbours: tuple[int, ...] = (1, 2, 4)
    least_spacing: float = 0.05
    # Nats for a squared difference in each feature; more helps animals, and costs rigid objects among outliers. A point
    # leans towards its neighbours, by the mean of their directions, and the more so the nearer it is to an edge.
    spacing: float = 1.2
    edge: float = 4.0
    # These turn with the set. Along the first axis, place is the distance from the middle, and the lean counts little.
    side: float = 0.7
    height: float = 1.5
    side_lean: float = 0.3
    lean: float = 1.0
    slope: float = 3.0
    # With `partial`, what each further nat of looseness takes off the cost of a match. It fades beyond so few points,
    # among which a shape descriptor no longer singles one out.
    credit: float = 6.0
    few: int = 12


class PosteriorConstants(NamedTuple):
    """Real shapes are not drawn from the prior, so its odds are too sure. These were chosen for calibration."""

    # How many candidates are averaged, and the temperature of their energies.
    rivals: int = 4
    temperature: float = 3.0
    # In `log_probs`, the least weight of the unary alone. More keeps features learning where geometry is right.
    doubt: float = 0.02


class LocalConstants(NamedTuple):
    """For large pairs."""

    # Student's degrees of freedom. Fewer keep more of the points that are far off, right or wrong.
    tail_freedom: float = 8.0
    # How many neighbours the pair's overall noise counts as, against a neighbourhood's own.
    noise_prior_count: float = 3.0
    # In spacings. Where most points are exact, the rest would otherwise be lost.
    least_noise: float = 0.015
    # The share of true matches whose descriptors look like chance. More finds more of them, and more wrong ones.
    uninformative_share: float = 0.2


class VerificationConstants(NamedTuple):
    # What any hypothesis must exceed, for the choice of its noise and share and for the many that are tried.
    threshold: float = 5.0
    # For each dimension of a shape: most share a floor or a flank with some pose of another.
    shape_threshold: float = 8.0
    # In nats a point: no null sample is quite like the places that it stands for.
    bias: float = 0.04
    # So many neighbouring samples lie alike, and a whole shape holds at most so many independent patches.
    patch: float = 12.0
    most_patches: float = 150.0
    # In widths of a neighbourhood. Nearer to a surface than this is no better.
    least_height: float = 0.04
    # Stretch is measured to this neighbour, and costs from this much on, for at most so many independent bends.
    span: int = 40
    stretch: float = 0.02
    bends: float = 24.0
    # The temperature of the rivals' merits, and the evidence that ends a search or overrules features.
    temperature: float = 3.0
    decisive: float = 10.0


class DoubtConstants(NamedTuple):
    """For the defaults' priors, an upright pose and a full match. All but `few` are nats of geometric evidence."""

    # A wrong pose seldom gains more than this for each point, or than this in all.
    per_point: float = 0.4
    enough: float = 20.0
    # What a wide turn must gain, and what missing partners must. More of the first loses turned pairs of ten points.
    turn: float = 6.0
    missing: float = 4.0
    # The least evidence of a wide turn, in 2D and where there are more angles to choose.
    least_in_plane: float = 1.0
    least_in_space: float = 6.0
    # By so much a mirror image may fit better than the turn. A symmetric object fits both ways alike.
    mirror: float = 2.0
    # The temperature of the odds between the upright and the turned answer.
    temperature: float = 1.5
    # Among so few points, a full match without outliers is as good as any partial one.
    few: int = 12


DOUBT = DoubtConstants()
MODEL, PRIOR, UNARY = Constants(), PriorConstants(), UnaryConstants()
SHAPE_DESCRIPTOR, POSTERIOR, LOCAL, VERIFICATION = (
    ShapeDescriptorConstants(),
    PosteriorConstants(),
    LocalConstants(),
    VerificationConstants(),
)
