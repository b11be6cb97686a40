"""The mean of every series: a level, a trend, the cycles of the calendar, and holidays."""
