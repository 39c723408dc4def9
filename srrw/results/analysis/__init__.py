"""From counts to judgements: totals, recoveries, pooled runs and the verdict. No I/O."""
