"""Block coordinate descent on a quadratic model: block steps, sweeps and exact solves."""
