"""Time one Adam step on one pair (Φ, Ψ), against two baselines in the same run.

    python benchmarks/adam_step.py              # ratios at four sizes
    python benchmarks/adam_step.py --rules      # each rule of Adam, and Muon, against the overparam step
    python benchmarks/adam_step.py --scaling    # time and memory up to n = 1,000,000

"textbook" is geoopt's RiemannianAdam on the class in textbook.py. "overparam" is Π, its backward pass and
torch's Adam. Every optimizer has its default options and sees the same gradients. Ours takes
--second-moment, if that is given.
"""

import argparse
import itertools
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import geoopt
import torch
from textbook import TextbookBiorthogonal

from biortho.manifolds import Biorthogonal
from biortho.optim import RiemannianAdam, RiemannianMuon

SIZES = [(3, 3), (256, 16), (4096, 32), (100_000, 32)]
RULES = ["oblique", "scalar", "entrywise"]


def problem(n, r, dtype):
    """A start, and a few gradients to take in turn."""
    generator = torch.Generator().manual_seed(0)
    start = Biorthogonal().random(2, n, r, generator=generator, dtype=dtype).detach()
    gradient = torch.randn(2, n, r, generator=generator, dtype=dtype)
    # Opposite signs keep the pair near its start, however many steps a fast method fits into a round.
    return start, [gradient, -gradient]


def riemannian_step(optimizer_class, manifold, start, gradients):
    pair = geoopt.ManifoldParameter(start.clone(), manifold=manifold)
    optimizer, stream = optimizer_class([pair]), itertools.cycle(gradients)

    def step():
        pair.grad = next(stream)
        optimizer.step()

    return step


def overparametrized_step(start, gradients, optimizer_class=torch.optim.Adam):
    phi, psi = (torch.nn.Parameter(half.clone()) for half in start)
    optimizer, stream = optimizer_class([phi, psi]), itertools.cycle(gradients)

    def step():
        phi.grad = psi.grad = None
        torch.autograd.backward([phi @ torch.linalg.inv(psi.T @ phi), psi], next(stream).unbind())
        optimizer.step()

    return step


def seconds_per_call(steps, clock, rounds=9, seconds=0.05):
    """The median over rounds. The methods take turns, so a slow spell of the machine hits them all."""
    times = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            step()
            calls, begin = 0, clock()
            while (elapsed := clock() - begin) < seconds:
                step()
                calls += 1
            times[name].append(elapsed / calls)
    return {name: statistics.median(values) for name, values in times.items()}


def compare(adam, dtype, measure, sizes):
    print("| (n, r) | ours, µs | textbook, µs | overparam, µs | textbook / ours | overparam / ours |")
    print("|---|---|---|---|---|---|")
    for n, r in sizes:
        data = problem(n, r, dtype)
        steps = {
            "ours": riemannian_step(adam, Biorthogonal(), *data),
            "textbook": riemannian_step(geoopt.optim.RiemannianAdam, TextbookBiorthogonal(), *data),
            "overparam": overparametrized_step(*data),
        }
        ours, textbook, overparam = (1e6 * value for value in measure(steps).values())
        times = f"{ours:,.0f} | {textbook:,.0f} | {overparam:,.0f}"
        print(f"| ({n}, {r}) | {times} | {textbook / ours:.1f} | {overparam / ours:.1f} |")


def rules(adam, dtype, measure, sizes):
    """Over-parametrized Muon is the faster of torch's, in bfloat16, and ours in the pair's own type."""
    print("µs, and in brackets the over-parametrized step over that\n")
    print(f"| (n, r) | {' | '.join(f'Adam, {rule}' for rule in RULES)} | Muon |\n" + "|---" * 5 + "|")
    ours = [*(partial(RiemannianAdam, second_moment=rule) for rule in RULES), RiemannianMuon]
    rivals = [torch.optim.Adam, partial(RiemannianMuon, bfloat16=False)]
    rivals += [torch.optim.Muon] if hasattr(torch.optim, "Muon") else []
    for n, r in sizes:
        data = problem(n, r, dtype)
        steps = [riemannian_step(kind, Biorthogonal(), *data) for kind in ours]
        steps += [overparametrized_step(*data, kind) for kind in rivals]
        times = list(measure(dict(enumerate(steps))).values())
        (*by_adam, by_muon), (free_adam, *free_muon) = times[: len(ours)], times[len(ours) :]
        cells = [*((seconds, free_adam) for seconds in by_adam), (by_muon, min(free_muon))]
        print(f"| ({n}, {r}) | " + " | ".join(f"{1e6 * a:,.0f} ({b / a:.1f})" for a, b in cells) + " |")


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure_alone(adam, n, r, dtype, clock, threads):
    """Time, and the growth of peak memory from stepping. It needs a process of its own."""
    torch.set_num_threads(threads)
    riemannian_step(adam, Biorthogonal(), *problem(2 * r, r, dtype))()
    # Built in place, so that no temporary raises the peak before the measurement.
    start = torch.empty(2, n, r, dtype=dtype).normal_(std=n**-0.5)
    torch.matmul(start[1], torch.linalg.inv(start[1].T @ start[1]), out=start[0])
    gradients = [torch.randn_like(start), torch.randn_like(start)]
    step = riemannian_step(adam, Biorthogonal(), start, gradients)
    before = peak_bytes()
    seconds = seconds_per_call({"ours": step}, clock, rounds=3)["ours"]
    return seconds, peak_bytes() - before


def scaling(adam, dtype, clock, r=32):
    print(f"| n (r = {r}) | ms | ns per row | added memory, MB | in copies of the pair |")
    print("|---|---|---|---|---|")
    for n in (10_000, 100_000, 1_000_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            job = pool.submit(measure_alone, adam, n, r, dtype, clock, torch.get_num_threads())
            seconds, added = job.result()
        copies = added / (2 * n * r * dtype.itemsize)
        print(f"| {n:,} | {1e3 * seconds:.1f} | {1e9 * seconds / n:.0f} | {added / 1e6:.0f} | {copies:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scaling", action="store_true", help="measure growth with n instead")
    parser.add_argument("--rules", action="store_true", help="measure each rule instead")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--second-moment", choices=RULES)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, for a busy machine")
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    print(f"{args.dtype}, {args.threads} thread(s), torch {torch.__version__}\n")
    adam = partial(RiemannianAdam, second_moment=args.second_moment) if args.second_moment else RiemannianAdam
    dtype, clock = getattr(torch, args.dtype), time.process_time if args.cpu_time else time.perf_counter
    if args.tiny:
        for table in (compare, rules):
            table(adam, dtype, partial(seconds_per_call, clock=clock, rounds=1, seconds=0.005), SIZES[:1])
    elif args.scaling:
        scaling(adam, dtype, clock)
    else:
        (rules if args.rules else compare)(adam, dtype, partial(seconds_per_call, clock=clock), SIZES)
