"""Instrumental variables, whose first stage is a projection: `iv` and `peer_iv`.

From the equations to the code, all in `estimator`, which sees arrays only:

- Designs A and B of the paper, with Theorem 4.2: `simulation.simulate`
- The default estimate, the root of d'Pe less its bias: `leave_out.leave_out` makes the instrument
  of that equation, from `blocks.cluster_blocks` if rows are clustered, and `inversion.invert_test`
  solves it and inverts its test
- The variance that many instruments add (Bekker 1994): `inversion.bekker_variance`
- The bias of a peer effect, tr(PG(I - αG)⁻¹Σ): `network_bias.BiasSeries`, with Σ from
  `friends.AmongFriends`

`iv` reads (`formula`, `read`), then fits and reports (`report`); `peer_iv` reads its own model.
`check` simulates both models, with errors from `error_model.ErrorModel`.
"""
