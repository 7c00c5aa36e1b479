"""What the tables of effects mean, worked out from a value in each treated cell."""

IN_TIME = ("event_time", "period")


def means(cells, column, by):
    """Return each group's weighted mean; NaN if it has no weight."""
    sums = cells.assign(part=cells[column] * cells["weight"]).groupby(by)[["part", "weight"]].sum()
    return sums["part"] / sums["weight"]


def tables(cells, column, by, reference):
    """Return the estimates of each call of `effects`. They are linear in the column."""
    plain, totals = means(cells, column, by), cells.groupby(by)[column].sum()
    if by in IN_TIME:
        order = cells.sort_values("position" if by == "period" else by)[by].unique()
        cumulative, totals = plain[order].cumsum().ffill(), totals[order].cumsum()
    else:
        cumulative = means(cells, column, [by, "position"]).groupby(level=0).sum(min_count=1)
    contrast = plain - plain[reference]
    return {"effects": plain, "cumulative": cumulative, "totals": totals, "contrast": contrast}
