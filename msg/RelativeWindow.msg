# Seconds after the run's start or, if negative, before its end. An `end` of 0 is the run's end.
# The last five minutes are {start: -300}; the first minute is {end: 60}.
float64 start
float64 end
