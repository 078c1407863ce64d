# The scans stamped from `start` to `end`, both included. An `end` left at zero is open.
builtin_interfaces/Time start
builtin_interfaces/Time end
