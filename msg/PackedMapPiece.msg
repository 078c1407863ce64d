# A run of bytes of one .omap file. The file itself holds its version, frame, origin and checksums.
# Pieces may come in any order, and more than once. Those from the file's start up to the first gap
# unpack to the whole site, coarser.

builtin_interfaces/Time stamp       # When the map was made. The same in each of its pieces.
uint32 map_id                       # The same in each piece of one file, and again if it is resent.
uint32 total_bytes                  # Of the whole file.
uint32 offset                       # Where in the file `data` starts.
uint8[] data
