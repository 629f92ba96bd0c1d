"""From values to checked policies, claims and networks.

Every table is opened as a `table.Table`, which hands out its rows as `chunk.Chunk` objects. On the
way, `furniture` and `statuses` leave out rows that are not data. `money` converts a chunk's
currencies, `choices` checks the user's flags, and `unread` asks about the columns left unread.

Tables and chunks never change. A step that finds problems or meets a currency returns a new chunk
or a new exchange, and the next step must be given that one.

A table of policies becomes `policies.Policies`, by way of:

    policy_table       the steps below, in order
    endorsements       a policy's transactions as slices of time
    keys               each row's keys, and those that repeat
    periods            dates of cover, exposure and renewals
    policy_values      numbers, words and distributions, and a tree from a count of devices
    sublimits          the terms of each coverage
    claims_made        the trigger and the retroactive date
    features           the columns of rating factors
    layers             towers: the layers that meet the same attacks
    years              a row for each year of an annual aggregate

A loss run, which `history` opens beside its policies, becomes `claims.Claims`:

    loss_run           the next four steps, in order
    claim_join         each row's policy
    ledger             changes and balances, payments and recoveries, and what was known by a day
    subtotals          rows that add up others
    claim_rows         one row and one amount for each claim
    development        open claims at their final amounts
    claims             ground-up losses, with `payments` to invert the policy's terms

`networks` reads a firm's own network, through `graphs`. `causes` and `events` read their small
tables. `canonical` shows the user what was understood.
"""
