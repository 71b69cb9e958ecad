"""The one reading of time: numbers, dates and Periods as whole steps, for every model that counts lags.

`steps` finds the step between the times of a series or a panel. `grid` numbers the steps of one series and goes on
beyond its ends, by the rules in `calendars`. Times are floats here, as in a design: dates are days since 1970 in UTC.
"""
