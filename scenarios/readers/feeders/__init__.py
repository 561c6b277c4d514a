"""Readers of feeder files: pandapower nets, MATPOWER cases and tables of lines.

`feeder_file.read_feeder` drives them in this order. `nets` first makes a pandapower net of any source, by
`pandapower_json`, by `mfile` and `matpower`, or by `line_table`. `net_checks` and `saved_options` reject what cannot be
modelled. `circuit` then converts the net into nodes and branches, with the limits that `stated_limits` finds in it.
Later, `net_profiles` reads the profiles that the net carries, and `facts` describes the feeder for users.
"""
