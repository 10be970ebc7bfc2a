"""Every constant that shapes a schedule, each with its unit.

"Costs" is the points of requests on time that are lost without the rule, in the simulated case that needs it most.
docs/internals/design.md has those cases. The numerics of the step fit and the load ratio stay beside their formulas.
"""

# How early a token is aimed, for the errors of prediction and the way to the client.
GUARD = 0.008  # Seconds, for each token that a stream has had. Costs 9.
GUARD_SHARE = 0.25  # The most that a step gives up to an early aim, of the time that it has to spare. Costs 16.
CUSHION = 0.03  # Seconds. The guard grows to no more than this.
DELIVERY = 0.01  # Seconds, for a first token.
SENDING = 1e-4  # Seconds by which each token of a step delays a first token behind it. Costs 24.
JOINING = 4e-5  # Seconds by which each stream that the last step lacked delays the others' tokens. Costs 2.

# The size of a step.
CEILING = 0.5  # The longest step, in tightest TTFTs, since an arrival waits for it. Costs 27.
EFFICIENT = 3.0  # The ceiling is at least so many steps without prefill. Costs 19.
MIN_FILL = 0.35  # The least share of a TPOT that is filled, however large the margin. Costs 3.
PRESSED = 0.7  # The share of its time from which a prefill goes before decodes that could wait. Costs 4.
WORTHWHILE = 0.25  # The least work of a chunk that is cut short, as a share of the overhead that it brings. Costs 10.
SAVING_GAIN = 1.1  # The factor in prefill speed for which a step is left short, so that the next is long. Costs 16.
BANK = 1.0  # The slack, in tightest TTFTs, that streams never lend to late work. Costs 36.
SPARE_FILL = 0.7  # Until they have that, the share of a TPOT's spare time that late work gets. Costs 9.

# Who is on time.
CAUTION = 1.15  # The factor by which the steps before a first token may outlast their prediction. Costs 8.
LOOKAHEAD = 512  # The prefills that a step weighs. It bounds the scheduler's CPU.
LOOSE = 4.0  # A deadline further off than so many tightest TTFTs is background work. Costs 3.
LONG_PROMPT_STRETCH = 1.5  # The factor on its own time that a prompt too long for its TTFT is allowed.

# What late work is owed. More are on time without these rules, but a late request could wait for ever.
PATIENCE = 5.0  # Seconds for which a late request lets smaller ones pass. Costs -6.
AGEING = 10.0  # Further seconds of that, for each second of its prefill.
FLOOR = 0.05  # The share of the device that goes to overdue requests before on-time ones. Costs -5.
FLOOR_KV = 2.0  # The price of the KV that they hold, in its share times their expected streaming time. Costs 31.
FLOOR_GAP = 1.0  # Seconds. What late work got for free puts the floor off by no more than this.
SHARE_MEMORY = 5.0  # Seconds over which the share that late work gets is averaged, for `Retry-After`.

# What background work leaves to the others.
BACKGROUND_STEP = 0.1  # The longest step that it fills, in tightest TTFTs.
CALM = 300  # After so many requests without a miss, it takes the streams' `BANK` too. Costs 1.
AT_EASE = 0.35  # Its decodes then also go before prefills that need less than this share of their time.
BACKGROUND_ADDS = 0.05  # What it may always add to an empty step, in tightest TTFTs. Costs 41.
BACKGROUND_ALONE = 0.3  # The longest step where no other request has come lately, in tightest TTFTs.
BURST_MEMORY = 10.0  # Seconds over which the room that is kept for the others' last peak fades. Costs 1.
HEADROOM = 8  # Tokens that each of its streams can grow by when another starts.
WATCHED_ROOM = 0.25  # The share of the slots and blocks that it leaves if it is streamed, and so can't give way unseen.
WARM_FOR = 300.0  # Seconds for which the others' prefixes count as warm. Costs 22.
LEAST_BACKGROUND = 0.05  # The share of the cache that is never kept from it while that is free.

# What fits.
DECODE_LIMIT = 0.95  # The share of time that decodes may take at their forecast peak. Costs 6.
SWING = 1.0  # Standard deviations of the on-time load that late work must leave free. Costs 5.
FORECAST_LASTS = 1.0  # Seconds. It bounds the scheduler's CPU.
REST = 0.03  # Seconds before a request is tried again that the engine had no blocks for.

# How long answers are.
UNSEEN_HAZARD = 0.25  # The chance that an answer ends in a stage that none has reached yet.
ANSWERS_REMEMBERED = 64  # Answers, for each stage.
LIKELY = 0.25  # The forecast ends where a new answer's chance to go on falls below this.
LONG_ANSWER = 1000  # Tokens.
# Without this, a new server begins more long answers than it can keep at their pace.
ENDLESS = 0.45  # The factor on the chance to end, while long answers go on and none has ended. Costs 0.
YIELD_WEIGHT = 0.1  # The weight of the latest step in the mean tokens that speculation yields.

# Conversations that are between turns.
WORTH_KEEPING = 0.25  # In TTFTs. With less prefill, a request neither holds blocks nor waits for held ones.
HOLD_FOR = 2.0  # The usual gaps between turns for which blocks are held. Costs 14.
RECOMPUTE_WITHIN = 1.5  # In usual gaps. If all could be computed again in that time, nothing is held.
RETURNING = 1 / 3  # The least share of conversations that come back, for any to be held.
TURN_WEIGHT = 0.05  # The weight of the latest turn in those means.
MOST_CONVERSATIONS = 256

# Tenants. A debt is in seconds of the whole server.
MOST_DEBT = 4.0  # More lets a tenant burst further beside a flood, and a new flood shut an old one out.
LEAD = 2.5  # The debt over the least at which a tenant is over its share. With less, equals hold each other back.
DEBT_PRICE = 2.5  # Wherever the largest gives way, each second of debt multiplies a size by e to this power.
DEBT_NOISE = 0.3  # A rank's and a coordinator's figures for one debt may differ by so much.
CONTENTION_LINGERS = 2.0  # Seconds after the last request that did not fit, before debts fade.
PRESENT = 30.0  # Seconds for which a tenant counts after its last request.
BILL_EVERY = 0.1  # Seconds.

# Routing.
LOAD_PRICE = 1.0  # What a full rank costs, in TTFTs. More spreads streams, and moves more conversations. Costs 4.
POPULAR = 3  # From so many prompts, a prefix is no conversation's own, and its cost is split among them.
SHORTLIST = 4  # So many ranks that are short of time end the search. It bounds the API server's CPU.
# A share and a count by which background jobs may pile up on the rank with their prefix.
UNEVEN, UNEVEN_JOBS = 0.25, 16
BEARABLE_QUEUE = 30.0  # Seconds of queue that `overload: queue` lets one rank build to keep another on time.
PREFIXES_REMEMBERED = 1.5  # In caches, since waiting prompts are remembered too.
SILENCE = 2.0  # Seconds, or TTFTs if longer, after which a rank with work and no report is avoided.
LEAST_RETRY, MOST_RETRY = 1.0, 30.0  # Seconds, which jitter may double. The SDKs ignore a wait of over a minute.

# Following the device while serving.
MIN_MARGIN, FIRST_MARGIN, MAX_MARGIN = 1.05, 1.15, 2.0  # Factors by which a step may outlast its prediction.
TAIL, TAIL_FACTOR = 0.99, 1.5  # A quantile of the overruns, and a factor on it, since a stream lives through hundreds.
STEPS_REMEMBERED = 256  # Steps of each kind.
LONG_STEP = 5.0  # In TPOTs. Such steps are remembered apart, or small chunks would push them out.
FIRST_REVIEW, REVIEW_EVERY, REFIT_EVERY = 16, 64, 2048  # Steps.
SURPRISE, SURPRISES = 0.06, 16  # A relative error, and how many of them bring the refit forward.
SPEED_STEPS = 9  # The steps whose median gives the device's speed between refits.
SPEED_NOISE, SPEED_LIMIT = 0.03, 1.2  # Relative. A smaller change is jitter, and a larger one is left to the refit.
SLOWDOWN_KEPT = 0.98  # The share of a slowdown that a rank in lockstep still believes after a step that hides it.
RESUME_GRANT = 64  # The tokens for a request whose KV came from a connector between two plans.
