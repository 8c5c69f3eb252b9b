"""The table and the plot."""

from dataclasses import astuple, dataclass
from pathlib import Path
from statistics import mean

from .runs import Point, Run

DENSE = "dense"
POINTS_ALLOWED = 1.5
LOSS_ALLOWED = 1.05
HEADINGS = [
    "task",
    "write rate",
    "after the dense rounds",
    "after a quarter more",
    "as good as dense",
    "sent",
    "received",
    "one update",
    "largest read",
    "warnings",
]


@dataclass(frozen=True)
class Results:
    """One task's runs, one from each seed, by write rate and under `DENSE`."""

    task: str
    measure: str
    runs: dict[str, list[Run]]

    def mean_curve(self, rate: str) -> list[Point]:
        curve = []
        for points in zip(*(run.curve for run in self.runs[rate]), strict=True):
            number, *figures = map(mean, zip(*map(astuple, points), strict=True))
            curve.append(Point(round(number), *figures))
        return curve

    def scores(self, rate: str, point: int) -> str:
        """The mean over the seeds, and their range."""
        scores = [run.curve[point].score for run in self.runs[rate]]
        digits, unit = (1, "%") if self.measure == "accuracy" else (3, "")
        least, most = min(scores), max(scores)
        return f"{mean(scores):.{digits}f}{unit} ({least:.{digits}f} to {most:.{digits}f})"

    def row(self, rate: str) -> list[str]:
        dense = self.mean_curve(DENSE)
        cells = [self.task, rate, self.scores(rate, len(dense) - 1)]
        goal = dense[-1]
        if rate == DENSE:
            cells += ["", "", _size(goal.sent_bytes), _size(goal.received_bytes)]
            return cells + [""] * (len(HEADINGS) - len(cells))
        last = self.mean_curve(rate)[-1]
        if self.measure == "accuracy":
            is_close = last.score >= goal.score - POINTS_ALLOWED
        else:
            is_close = last.score <= goal.score * LOSS_ALLOWED
        warned = [number for run in self.runs[rate] for number in run.warned]
        return [
            *cells,
            self.scores(rate, -1),
            "yes" if is_close else "no",
            f"{last.sent_bytes / goal.sent_bytes:.3f}",
            f"{last.received_bytes / goal.received_bytes:.2f}",
            f"{max(run.update for run in self.runs[rate]):.3f}",
            f"{max(run.largest_read for run in self.runs[rate]):.3f}",
            f"{len(warned)}, from round {min(warned)}" if warned else "0",
        ]


def _size(count: float) -> str:
    return f"{count / 1e6:.1f} MB" if count >= 1e6 else f"{count / 1e3:.1f} KB"


def table(tasks: list[Results]) -> str:
    """In Markdown. Bytes through nodes are a multiple of those of dense training."""
    rows = [HEADINGS, ["---"] * len(HEADINGS)]
    rows += [results.row(rate) for results in tasks for rate in results.runs]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def plot(tasks: list[Results], path: Path) -> None:
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "pruw"})
    columns = min(len(tasks), 3)
    rows = -(-len(tasks) // columns)
    figure = Figure(figsize=(3.2 * columns, 2.8 * rows), layout="constrained")
    for place, results in enumerate(tasks, start=1):
        axes = figure.add_subplot(rows, columns, place)
        for rate in results.runs:
            curve = results.mean_curve(rate)
            megabytes = [point.sent_bytes / 1e6 for point in curve]
            axes.plot(megabytes, [point.score for point in curve], marker=".", label=rate)
        measure = "accuracy, %" if results.measure == "accuracy" else "loss"
        axes.set(title=results.task, xlabel="MB sent by one trainer", ylabel=measure, xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(title="write rate")
    figure.savefig(path, metadata={"Date": None})
