from switchd.cli.output import Format, FormatOption, print_result
from switchd.schedulers.registry import scheduler_class, scheduler_names


def command(format: FormatOption = Format.TABLE) -> None:
    """List the schedulers and their guarantees."""
    rows = []
    for name in scheduler_names():
        cls = scheduler_class(name)
        guarantee = "; ".join(f"{g.ratio:.4g} on {g.inputs}" for g in cls.guarantees)
        rule = (cls.__doc__ or "").partition("\n")[0]
        rows.append({"name": name, "guarantee": guarantee or "none", "rule": rule})
    print_result(format, rows, rows)
