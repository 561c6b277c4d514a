"""The general site model, which all battery planners share, for meters that the standard problem cannot describe.

Charging is positive.
"""
