"""Every row of docs/speed.md, with its test cases, our calls and those of the peers.

Figures are stored under the table's name and the row's label, so a row that is renamed must be
measured again. Each table needs a pair of marker comments on the page.
"""

from functools import partial

import bench_ot as bo
from benchmarks.speed import (
    assignment,
    barycenter_gradients,
    graphs,
    inputs,
    lines,
    ours,
    peers,
    plugins,
    yardsticks,
)
from benchmarks.speed.free_support import EXACT_ROWS, Race
from benchmarks.speed.inputs import Digits, Divergence, ImagePair, clouds, each, family, one, stack
from benchmarks.speed.ours import on, solver, two_at_once
from benchmarks.speed.partial_barycenters import ROWS as PARTIAL_BARYCENTERS
from benchmarks.speed.peers import library
from benchmarks.speed.rows import Contestant, Row, Table
from benchmarks.speed.surfaces import ROWS as SURFACES
from benchmarks.workloads import Passes

# HARD has the DOTmark classes that are least in our favour. LARGE has those that are timed at the
# sides 256 and 512.
HARD = ["CauchyDensity", "MicroscopyImages", "Shapes", "WhiteNoise"]
CLASSES = sorted([*HARD, "ClassicImages", "GRFmoderate", "GRFrough", "GRFsmooth"])
LARGE = ["ClassicImages", "MicroscopyImages", "Shapes"]
KINDS = ["gaussians", "cubes", "islands", "heavy tails"]
SEEDS = range(3)
PAIR = "dotmark-pair:metric=sqeuclidean"
AUTO = {"": solver()}


def _libraries(limit: float, *names: str) -> dict[str, Contestant]:
    known = {"POT": ["pot"], "OTT-JAX": ["ott"], "RegOT": peers.REGOT}
    known |= {"GeomLoss": ["geomloss"], "MDOT-TNT": ["mdot-tnt"]}
    return {name: library(*known[name], limit=limit) for name in names or known}


def _cloud_label(size: int, dimension: int, share: float) -> str:
    return f"{size:,} in {dimension}-D, eta {share:g}"


PEERS = [
    *(
        Row(
            f"six images, 64 x 64, eta {eta:g}",
            family(f"dotmark:size=64,eta={eta}", "group", HARD),
            AUTO,
            _libraries(3, "POT", "OTT-JAX"),
        )
        for eta in (1e-2, 2e-3, 5e-4)
    ),
    *(
        Row(
            f"two images, 32 x 32, dense, eta {eta:g}",
            family(f"{PAIR},dense=true,eta={eta}", "group", HARD),
            AUTO,
            _libraries(1.5),
        )
        for eta in (1e-3, 1e-4)
    ),
    *(
        Row(
            f"clouds of {_cloud_label(4000, dimension, 1e-3)}",
            one(clouds, "gaussians", 4000, dimension),
            AUTO,
            _libraries(5, "OTT-JAX", "GeomLoss", "MDOT-TNT")
            | {"POT": library(*peers.POT_ON_CLOUDS, limit=5)},
        )
        for dimension in (2, 10)
    ),
]

EMD2 = {"POT": peers.emd2}
EXACT = [
    *(
        Row(f"images, side {side}", each(ImagePair, groups, side), AUTO, {"GridOT": gridot})
        for side, groups in [(64, CLASSES), (128, CLASSES), (256, LARGE)]
        for gridot in [peers.gridot()]
    ),
    Row(
        "images, side 512, against side 256",
        each(ImagePair, LARGE, 512),
        AUTO,
        {"GridOT": peers.gridot(256)},
    ),
    Row("images, side 64, cityblock", each(inputs.exact_images, HARD, 64, "cityblock"), AUTO, EMD2),
    *(
        Row(
            f"weighted clouds of 10,000 in {d}-D", one(inputs.weighted_clouds, 10**4, d), AUTO, EMD2
        )
        for d in (2, 50)
    ),
    Row("a million samples on a line", one(inputs.line, 10**6), AUTO, EMD2),
    *(
        Row(f"dense {size:,} x {size:,}, {kind}", inputs.exact_matrices(kind, size), AUTO, EMD2)
        for size in (256, 1000)
        for kind in inputs.MATRICES
    ),
    Row(
        "barycenter of six images, side 16",
        family("dotmark:size=16,eta=0", "group", HARD),
        AUTO,
        {"`lp`": solver("lp")},
    ),
    Row("barycenter of six images, side 32", family("dotmark:size=32,eta=0", "group", HARD), AUTO),
]
LARGE_EXACT = [
    Row("images, side 512", each(inputs.exact_images, LARGE, 512), AUTO),
    *(
        Row(label, each(inputs.exact_clouds, inputs.LARGE_CLOUDS, *arguments), AUTO)
        for label, *arguments in [
            ("65,536 points a side in 2-D", 2**16, 2**16, 2),
            ("65,536 points a side in 3-D", 2**16, 2**16, 3),
            ("50,000 onto 40,000 in 2-D, weighted", 50_000, 40_000, 2, True),
            ("200,000 onto 10 in 2-D", 200_000, 10, 2),
            ("200,000 onto 1,000 in 2-D", 200_000, 1000, 2),
        ]
    ),
    Row("a million a side in 2-D, cubes", one(inputs.exact_clouds, "cubes", 10**6, 10**6, 2), AUTO),
    Row("weighted clouds of 10,000 in 50-D", one(inputs.weighted_clouds, 10**4, 50), AUTO),
    Row(
        "barycenter of six images, side 64",
        family("dotmark:size=64,eta=0", "group", ["ClassicImages"]),
        AUTO,
    ),
]

ON_A_STACK = {
    "`solve_many`": ours.solve_many,
    "the same, stating included": partial(ours.solve_many, states=True),
    "`transport_loss`": ours.transport_loss,
}
IN_A_LOOP = {"POT": peers.pot_in_a_loop}
BATCHES = [
    *(
        Row(
            f"1,000 of 30 x 30, {kind}, eta {eta:g}",
            one(stack, kind, 1000, 30, eta),
            ON_A_STACK,
            {"POT": peers.solve_batch, "OTT-JAX": peers.ott_vmap} if eta else IN_A_LOOP,
        )
        for kind in ("within a square", "random")
        for eta in (0.02, 0)
    ),
    *(
        Row(
            f"all pairs of 200 digits, eta {eta:g}",
            one(Digits, 200, eta),
            {"`distances`": ours.distances},
            IN_A_LOOP,
        )
        for eta in (1e-2, 1e-3, 0)
    ),
    *(
        Row(
            f"100 of {size} x {size}, eta 0.02",
            one(stack, "within a square", 100, size, 0.02),
            {"`solve`, stating included": ours.one_by_one},
            IN_A_LOOP | {"our `sinkhorn`": partial(ours.one_by_one, name="sinkhorn")},
        )
        for size in (8, 30)
    ),
]


def _on_two_threads(label: str, cases: inputs.Cases, two: Contestant, single: Contestant) -> Row:
    others = {"one thread": single, "two calls at once": two_at_once(single)}
    return Row(label, cases, {"": two}, others)


SMALL_ONES = one(stack, "within a square", 4000, 30, 0.02)
BATCH_THREADS = [
    _on_two_threads(label, cases, partial(call, threads=2), call)
    for label, cases, call in [
        *(
            (f"`distances`, 60 digits, eta {eta:g}", one(Digits, 60, eta), ours.distances)
            for eta in (1e-2, 1e-3, 0)
        ),
        ("`solve_many`, 4,000 of 30 x 30", SMALL_ONES, ours.solve_many),
        ("`transport_loss`, 4,000 of 30 x 30", SMALL_ONES, ours.transport_loss),
    ]
]

IN_JAX = {"`tol=1e-3`": partial(ours.gradient_in_jax, tol=1e-3), "default": ours.gradient_in_jax}
IN_TORCH = {"right to 0.1%": ours.loosest_gradient_in_torch, "default": ours.gradient_in_torch}
GRADIENTS = [
    Row(
        _cloud_label(size, dimension, share),
        each(Divergence, KINDS[:2], size, dimension, share),
        calls,
        peer,
    )
    for size, dimension, calls, peer in [
        (256, 64, IN_JAX, {"OTT-JAX": peers.ott_gradient}),
        (1000, 3, IN_TORCH, {"GeomLoss": peers.geomloss}),
        (10_000, 3, IN_TORCH, {"GeomLoss": peers.geomloss}),
    ]
    for share in (1e-2, 1e-3)
]

RHOS = {f"rho {x:g}": on(partial(ours.unbalanced, share=x), solver()) for x in (0.01, 1, 100)}
UNBALANCED = [
    *(
        Row(label, cases, AUTO, RHOS | {"partial": on(ours.partly, solver())})
        for label, cases in {
            "two images, 64 x 64, eta 0.002": family(f"{PAIR},size=64,eta=2e-3", "group", CLASSES),
            "two images, 128 x 128, eta 0.0002": family(
                f"{PAIR},size=128,eta=2e-4", "group", CLASSES
            ),
            **{
                f"two images, 32 x 32, dense, eta {eta:g}": family(
                    f"{PAIR},dense=true,eta={eta}", "group", CLASSES
                )
                for eta in (2e-3, 1e-4)
            },
            **{
                f"random costs, {size:,} x {size:,}, eta {eta:g}": family(
                    f"random-costs:size={size},eta={eta}", "seed", SEEDS
                )
                for size, eta in [(30, 0.02), (1000, 2e-3)]
            },
            **{
                f"clouds of {_cloud_label(*sizes, 1e-3)}": each(clouds, KINDS, *sizes)
                for sizes in [(200, 2), (30_000, 2), (2000, 10)]
            },
        }.items()
    ),
    *(
        Row(f"barycenter of {label}", cases, AUTO, RHOS)
        for label, cases in {
            "six images, 64 x 64, eta 0.002": family("dotmark:size=64", "group", CLASSES),
            "four shapes, dense, eta 0.002": family("shapes:dense=true", "seed", SEEDS),
            "four samples of 30,000, eta 0.001": family("samples:size=30000", "seed", SEEDS),
        }.items()
    ),
]


def _unbalanced(label: str, text: str, others: dict[str, Contestant]) -> Row:
    balanced = family(text, "group", HARD)
    cases = {name: lambda make=make: ours.unbalanced(make(), 1) for name, make in balanced.items()}
    return Row(label, cases, AUTO, others | {"our plain scaling": solver("plain", 3)})


UNBALANCED_PEERS = [
    *(
        _unbalanced(
            f"two images, 32 x 32, dense, eta {eta:g}",
            f"{PAIR},dense=true,eta={eta}",
            _libraries(1.5, "POT", "OTT-JAX", "GeomLoss")
            | {"our `sinkhorn-invariant`": solver("sinkhorn-invariant", 3)},
        )
        for eta in (2e-3, 1e-4)
    ),
    _unbalanced("six images, 64 x 64, eta 0.002", "dotmark:size=64", _libraries(3, "POT")),
]


def _parts(*names: str) -> dict[str, Contestant]:
    return {"plain": solver("plain", 20)} | {f"`{name}`": solver(name, 20) for name in names}


PARTS = [
    Row(
        "six images, 64 x 64, eta 0.0005",
        family("dotmark:size=64,eta=5e-4"),
        AUTO,
        _parts("eta-scaling", "anderson", "coarse", "newton"),
    ),
    Row(
        "two images, 32 x 32, dense, eta 0.0001",
        family(f"{PAIR},dense=true,eta=1e-4"),
        AUTO,
        _parts("eta-scaling", "anderson", "newton"),
    ),
]
EASY = [
    *(f"gaussians:size={size}" for size in (5, 100, 1000)),
    *("random-gaussians", "shapes:size=8", "shapes", "shapes:size=16,dense=true", "volumes:size=8"),
    *("squares:size=4", "squares", "squares:dense=true", "squares:metric=sqeuclidean"),
    *("clouds:size=10", "clouds:size=100", "clouds", "clouds:dimension=10"),
    *(f"random-costs:size={size}" for size in (3, 30, 300, 1000)),
    *("random-costs:size=30,inputs=4", "random-costs:size=300,inputs=4"),
]
OVERHEAD = [
    Row(
        f"eta {eta:g}",
        {f"`{text}`": partial(bo.make_problem, text, eta=eta) for text in EASY},
        AUTO,
        _parts(),
    )
    for eta in (1, 0.1, 0.03, 0.01, 3e-3, 1e-3)
]

CLOUDS = [
    Row(_cloud_label(*sizes), each(clouds, KINDS + ["colours"] * (sizes[1] <= 3), *sizes), AUTO)
    for sizes in [
        *((size, 2, 1e-3) for size in (20_000, 100_000, 1_000_000)),
        *[(100_000, 2, 1e-4), (200_000, 3, 1e-3), (10_000, 50, 1e-3)],
    ]
]
MIXTURES = ["equal shares", "unequal shares"]
CLUSTERED = [*MIXTURES, "fashion"]


def _clustered(
    kinds: list[str], size: int, dimension: int, share: float, metric: str = "sqeuclidean"
) -> Row:
    words = [f"{size:,} in {dimension}-D", f"eta {share:.0%}"]
    words += [metric] * (metric != "sqeuclidean") + kinds * (len(kinds) == 1)
    cases = each(inputs.clusters, kinds, size, dimension, share, metric)
    return Row(", ".join(words), cases, {"": solver(tol=None)})


CLUSTERS = [
    *(_clustered(CLUSTERED, 10_000, 3, 0.01, metric) for metric in ("sqeuclidean", "euclidean")),
    *(_clustered(CLUSTERED, 10_000, axes, share) for axes in (4, 30) for share in (0.01, 0.05)),
    _clustered(CLUSTERED, 30_000, 30, 0.05),
    _clustered(MIXTURES[:1], 100_000, 30, 0.05),
    *(_clustered([kind], 10_000, 2, 0.01) for kind in ("lognormal", "Pareto")),
]
CLUSTER_PEERS = [
    Row(
        "10,000 in 30-D, eta 5%, to residual 1e-4",
        each(inputs.clusters, CLUSTERED, 10_000, 30, 0.05),
        {"": solver(tol=1e-4)},
        {"POT": library(peers.PotOnClouds(), limit=25, tol=1e-4)},
    )
]
CLOUD_PEERS = [
    Row(
        f"the divergence, {_cloud_label(100_000, 2, 1e-3)}",
        each(Divergence, KINDS[:2], 100_000, 2),
        {"": ours.divergence},
        {"GeomLoss": partial(peers.geomloss, value_only=True)},
    ),
    *(
        Row(
            f"{_cloud_label(10_000, 50, share)}, to residual {tol:g}",
            each(clouds, KINDS[:2], 10_000, 50, share),
            {"": solver(tol=tol)},
            {"POT": library(*peers.POT_ON_CLOUDS, limit=10, tol=tol)},
        )
        for share, tol in [(1e-3, 1e-5), (1e-2, 1e-3)]
    ),
    *(
        Row(
            _cloud_label(256, 784, share),
            each(clouds, ["digits", "cubes"], 256, 784, share),
            AUTO,
            {"POT": library(*peers.POT_ON_CLOUDS, limit=3)},
        )
        for share in (1e-1, 1e-2, 1e-3)
    ),
    *(
        Row(
            f"free support, five of {_cloud_label(2000, dimension, 1e-3)}, onto 500",
            one(Race, dimension),
            {"to POT's objective": Race.ours_to_pots_objective, "to residual 1e-5": Race.ours},
            {"POT": Race.pot},
        )
        for dimension in (2, 10)
    ),
]
MAPS = [
    Row(
        _cloud_label(5000, 50, share),
        one(clouds, "gaussians", 5000, 50, share),
        {"`barycentric_map`": ours.barycentric_map},
        {"one pass": ours.one_pass},
    )
    for share in (1e-2, 1e-3)
]
LARGE_PROBLEMS = [
    _on_two_threads(label, cases, solver(threads=2), solver())
    for label, cases in {
        "four photographs, 512 x 512, eta 0.0001": one(inputs.photographs),
        "four shapes, 512 x 512, eta 0.0001": family("shapes:size=512,eta=1e-4"),
        "three volumes, 64 x 64 x 64, eta 0.001": family("volumes:size=64,eta=1e-3"),
        **{
            f"clouds of {_cloud_label(*sizes)}": one(clouds, "gaussians", *sizes)
            for sizes in [(10**6, 2, 1e-3), (10**5, 2, 1e-4), (200_000, 3, 1e-3), (10**4, 50, 1e-3)]
        },
    }.items()
]


def _samples(label: str, cases: inputs.Cases, name: str = "pdasgd-bc") -> Row:
    others = {f"`{other}`": solver(other) for other in ("auto", "auto:sampling=off")}
    others |= {"PDASGD, two threads": solver(name, threads=2)}
    return Row(label, cases, {"": solver(name)}, {"IBP or Sinkhorn": solver("plain", 8)} | others)


SAMPLES = [
    *(
        _samples(
            f"`samples` of {_cloud_label(size, dimension, eta)}",
            family(f"samples:size={size},dimension={dimension},eta={eta}", "seed", SEEDS),
        )
        for size, dimension, eta in [
            *[(100_000, 2, 3e-4), (100_000, 10, 1e-3)],
            *[(10_000, 2, 3e-4), (10_000, 10, 1e-4)],
        ]
    ),
    _samples("Gaussians of 100,000 in 10-D, eta 0.001", one(inputs.gaussian_samples, 0)),
    _samples("transport of 200,000 in 2-D, eta 0.0003", one(inputs.sample_onto_few, 0), "pdasgd"),
]
PLUGINS = [
    Row(
        f"`{text}`, batch {batch}",
        family(text),
        {"": plugins.epoch(batch)},
        {"ours, row by row": plugins.epoch(1)}
        | {language: plugins.example(language, batch) for language in ("Python", "Cython")},
    )
    for text, batch in {
        "samples:size=50000,eta=3e-4": 256,
        "samples:size=50000,dimension=10": 256,
        "shapes:size=32,eta=2e-3,dense=true": 32,
        "clouds:size=2000,eta=2e-3": 64,
    }.items()
]
STEPS = Row(
    "six images, 32 x 32, eta 0.002",
    family("dotmark:size=32,eta=2e-3", "seed", SEEDS),
    {"`tuned`": solver("pdasgd-bc")},
    {f"`{x}`": solver(f"pdasgd-bc:steps={x}") for x in ("tuned,batch=1", "practised")},
)

LIMIT, IBP = "the machine's limit", {"NumPy": yardsticks.numpy_ibp}
ONE_READ = {LIMIT: yardsticks.limit(lambda rows, n: (rows * n, 0, 0))}
TWO_PRODUCTS = {LIMIT: yardsticks.limit(lambda rows, n: (0, 2 * rows * n, 0))}
SEPARABLE = {LIMIT: yardsticks.limit(lambda _, n: (0, 4 * n**1.5, 0))}
KERNELS = [
    Row(name, one(str, name), {"": ours.workload}, others)
    for name, others in {
        "PDASGD-BC epoch": {"NumPy": yardsticks.numpy_pdasgd},
        "dense sweep": ONE_READ,
        "sparse sweep": ONE_READ,
        "shared sweep": IBP | TWO_PRODUCTS,
        "grid sweep": IBP | SEPARABLE,
        "tiled sweep": SEPARABLE,
        "cityblock sweep": {LIMIT: yardsticks.limit(lambda _, n: (16 * n, 0, 4 * n))},
    }.items()
]
DRAWS = "random-gaussians:size=1024,eta=1e-3,inputs={}", "pdasgd-bc:steps=practised"
INPUTS = Row(
    "n = 1,024",
    one(str),
    {"3 inputs": lambda _: Passes(DRAWS[0].format(3), DRAWS[1], 96)()},
    {"48 inputs": lambda _: Passes(DRAWS[0].format(48), DRAWS[1], 6)()},
)
SAME_METHOD = [
    Row(
        f"`{name}`, {label}",
        family(text),
        {"": solver(name, tol=1e-4)},
        {"POT": library(f"pot:method={method}", limit=10, tol=1e-4)},
    )
    for name, method, label, text in [
        ("sinkhorn", "sinkhorn", "dense, n = 1,024", "squares:size=32,dense=true"),
        ("greenkhorn", "greenkhorn", "dense, n = 1,024", "squares:size=32,dense=true"),
        ("ibp", "sinkhorn", "four images, 64 x 64", "shapes:size=64,eta=1e-2"),
    ]
]
FILES = [
    Row(f"{suffix}, {side} x {side}", one(inputs.Files, suffix, side), {"": ours.command})
    for suffix in (".png", ".csv")
    for side in (256, 810)
]

TABLES = {
    "peers": Table(PEERS, shows_passes=True),
    "exact": Table(EXACT),
    "large-exact": Table(LARGE_EXACT, shows_memory=True),
    "assignment": Table(assignment.ROWS),
    "lines": Table(lines.ROWS),
    "graphs": Table(graphs.ROWS),
    "batches": Table(BATCHES),
    "batch-threads": Table(BATCH_THREADS, cores=2),
    "gradients": Table(GRADIENTS),
    "barycenter-gradients": Table(barycenter_gradients.AGAINST_POT),
    "barycenter-backward": Table(barycenter_gradients.BACKWARD),
    "barycenter-threads": Table(barycenter_gradients.THREADS, cores=2),
    "unbalanced": Table(UNBALANCED, worst="most"),
    "partial-barycenters": Table(PARTIAL_BARYCENTERS, worst="most"),
    "unbalanced-peers": Table(UNBALANCED_PEERS),
    "parts": Table(PARTS, shows_passes=True),
    "overhead": Table(OVERHEAD),
    "clouds": Table(CLOUDS, shows_passes=True, shows_memory=True),
    "clusters": Table(CLUSTERS, shows_passes=True, shows_memory=True),
    "cluster-peers": Table(CLUSTER_PEERS),
    "cloud-peers": Table(CLOUD_PEERS),
    "free-exact": Table(EXACT_ROWS),
    "surfaces": Table(SURFACES, shows_passes=True, shows_memory=True),
    "maps": Table(MAPS),
    "large": Table(LARGE_PROBLEMS, cores=2, shows_memory=True),
    "samples": Table(SAMPLES, cores=2, shows_passes=True),
    "plugins": Table(PLUGINS, worst="most"),
    "pdasgd": Table([STEPS], shows_passes=True),
    "inputs": Table([INPUTS]),
    "kernels": Table(KERNELS),
    "same-method": Table(SAME_METHOD),
    "files": Table(FILES, shows_memory=True),
}

# Each line of the README's table has a title, and repeats one call of one row of a table above.
HEADLINES = {
    "barycenter of six 64 x 64 images, eta 0.01": ("peers", PEERS[0], ""),
    "transport on a 1,024 x 1,024 matrix, eta 0.001": ("peers", PEERS[3], ""),
    "unbalanced transport of that size, eta 0.002": ("unbalanced-peers", UNBALANCED_PEERS[0], ""),
    "exact transport between 64 x 64 images": ("exact", EXACT[0], ""),
    "exact transport between 256 x 256 images": ("exact", EXACT[2], ""),
    "1,000 ready-made 30 x 30 problems, eta 0.02": ("batches", BATCHES[0], "`solve_many`"),
    "1,000 ready-made 30 x 30 problems, exact": ("batches", BATCHES[1], "`solve_many`"),
    "a divergence and its gradient, 1,000 points in 3-D": ("gradients", GRADIENTS[2], "default"),
    "256 points in 784-D, eta a tenth of the cost's range": ("cloud-peers", CLOUD_PEERS[3], ""),
    "two clouds of 1,000,000 in 2-D, eta 0.001 of the range": ("clouds", CLOUDS[2], ""),
}
