"""A race's results as a table in the docs, and the plot of the iterations."""

import re
import statistics
from pathlib import Path

from races import EXACT

DOCS = Path(__file__).parents[2] / "docs"
PAGE, PLOT = DOCS / "measurements.md", DOCS / "images" / "peers.svg"
OURS = "dclust"
NOTABLE = 5e-4  # a difference in error


def publish(race, cases):
    text = table(cases, is_default=race in ("default", "large", "store"))
    if race == "lloyd":
        ratios = [lead(results) for title, results in cases.items() if " x " in title]
        text += f"\n\nThe geometric mean over the blobs is {statistics.geometric_mean(ratios):.1f}."
        plot(cases)
    place = re.compile(rf"(<!-- {race} -->\n).*?(<!-- end -->)", re.DOTALL)
    PAGE.write_text(place.sub(lambda found: f"{found[1]}{text}\n{found[2]}", PAGE.read_text()))
    print(text)


def lead(results):
    """Over the fastest peer that iterates on all rows."""
    return min(results[name]["seconds"] for name in EXACT if name in results) / results[OURS]["seconds"]


def table(cases, is_default):
    names = dict.fromkeys(name for results in cases.values() for name in results)
    lines = [["", *cases], ["---"] * (len(cases) + 1)]
    for name in names:
        lines.append([name, *(cell(each.get(name), each[OURS], is_default) for each in cases.values())])
    if not is_default:
        lines.append(["**lead over the fastest**", *(f"**{lead(each):.1f}x**" for each in cases.values())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def cell(own, ours, is_default):
    if own is None:
        return ""
    time = f"{own['seconds']:.{2 if own['seconds'] < 10 else 0}f} s"
    notes = [f"{own['seconds'] / ours['seconds']:.1f}x"] if is_default and own is not ours else []
    if own["capped"]:
        return f"stopped at {time}" + "".join(f" ({note})" for note in notes)
    excess = own["error"] / ours["error"] - 1
    if abs(excess) > NOTABLE or (is_default and own is not ours):
        notes.append(f"error {excess:+.2%}")
    if "imbalance" in own:
        notes.append(f"imbalance {own['imbalance']:.2f}")
    if "missed" in own:
        notes.append(f"missed {own['missed']}")
    if not is_default and own["iterations"] != 20:
        notes.append(f"{own['iterations']} it.")
    return f"{time} ({', '.join(notes)})" if notes else time


def plot(cases):
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(2.3 * len(cases) + 1, 2.9), layout="constrained")
    (rows,) = figure.subplots(1, len(cases), sharey=True, squeeze=False)
    for axes, (title, results) in zip(rows, cases.items(), strict=True):
        names = [name for name in (OURS, *EXACT) if name in results]
        seconds = [results[name]["seconds"] for name in names]
        bars = axes.barh(names, seconds, color=["#1b6ac9" if name == OURS else "#b4bac2" for name in names])
        labels = [f"{'> ' * results[name]['capped']}{results[name]['seconds']:.1f}" for name in names]
        axes.bar_label(bars, labels, padding=2, fontsize=8)
        axes.set(xlim=(0, 1.3 * max(seconds)), xticks=[], ylim=(len(names) - 0.4, -0.6))
        axes.set_title(title, fontsize=9, loc="left")
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("Seconds for 20 Lloyd iterations", fontsize=10)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dclust"}):
        figure.savefig(PLOT, metadata={"Date": None, "Creator": None})
