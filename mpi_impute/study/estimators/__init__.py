"""The paper's estimators on rows in memory, put together from the parts that `--paper` uses.

A study wants the estimate alone, for many shardings, constants and responses of one draw. These
share what such cells have in common, and give the numbers of `estimate(paper=True)`.
"""
