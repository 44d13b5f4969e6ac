"""PCIPA's constants, each with its reason or its source. What users may set is in ``options``.

Sizes refer to the scaled problem, whose variables and objective gradient are of the order of 1.
"WB" is Wächter and Biegler (2006). A value without a source was chosen on PGLib-OPF and on the
studies of ``eciopf bench --studies`` with seeds below 30.
"""

# Units and scaling

INFINITE_BOUND = 1e19  # a bound from here on is none, as in IPOPT
NARROWEST_BAND = 1e-8  # relative; a narrower band has no interior to work in
ORDINARY_REACH = 1e3  # within this factor of 1, a variable keeps its unit
TYPICAL_REACH = 30.0  # of a per-unit variable, which a restated one is made to resemble
ORDINARY_SLOPE = 3.0  # the largest derivative of a typical constraint
FLAT_FUNCTION = 3e-2  # a function with smaller terms and derivatives is restated
TYPICAL_GRADIENT = 100.0  # of a restated objective, so that the 1 in 1 + |f| is small beside it
LEAST_OBJECTIVE_UNIT = 1e-4  # a smaller gradient at the start only says that it is stationary
STEEPEST_EQUALITY = 10.0  # a row's largest derivative, once scaled
STEEPEST_INEQUALITY = 100.0  # WB's limit, section 3.8
TINY_BOUND = 1e-3  # a smaller bound stands for 0, and says nothing of its constraint's size
SCALE_DRIFT = 30.0  # the objective is scaled again once its gradient has changed by this factor

# Starts

# How far a start is moved inside its bounds, as a share of their distance. The second is WB's.
BOLD_PUSH, CAUTIOUS_PUSH, RESTORED_PUSH = 0.1, 1e-2, 1e-4
COLD_MU = 0.1  # WB's
LEAST_COLD_SLACK = 0.3  # a smaller slack would cut the first steps short
RESTART_MU = 1e-2  # small enough to keep a restored point nearly feasible
LEAST_WARM_MU, MOST_WARM_MU = 1e-10, 1e-3  # between these it is the start's error, squared
LEAST_WARM_MULTIPLIER = 1e-3  # so a limit that did not bind gets a slack of at least μ over this
NOISY_START = 0.5  # a warm start with a larger violation is first moved onto the equalities,
PROJECTION_STEPS = 2  # by so many steps with one factorisation; more gain nothing
PROJECTION_WEIGHT = 1e-3  # δ in those steps: far above the static shifts, and relaxing no row
# Where multipliers are estimated, limits within this distance may all bind: the first at a feasible
# start, and the second from a violation of 1 on.
FITTED_SLACKS = (1e-5, 0.05)
MOST_FITS = 4  # each after the first leaves out the limits whose multipliers had the wrong sign
FITTING_WEIGHT = 1e-6  # δ and μ in that estimate: too small to relax any row

# Limits that are left out until they come near

FAR_MARGIN = 0.75  # a limit is far beyond this margin, as a rating is below half its flow
NEAR_MARGIN = 0.4  # and near within this one, so that it joins before it binds
MOST_OVERSHOOT = 10.0  # a step that passes a limit by more would take many iterations to undo
SHORTEST_WATCHED_ROW = 3  # a shorter one is as cheap as a bound, and guides the first steps
EARLY_MEAN_GAP = 1e-4  # below it, the far limits would hardly have bent a step
FEWEST_WATCHED = 1000  # fewer would save less time than it takes to change the layout

# The barrier parameter

MOST_FREE_MU, MOST_HELD_MU = 1.0, 0.1  # beyond these the barrier drowns the objective
FLOOR_SHARE = 0.4  # μ stops falling where the gap is this share of the tolerance
FEWEST_GAP_SHARES = 8  # the gap is shared among at least so many, to leave room for relaxed rows
SLOW_MU_FACTOR = 0.2  # μ falls no faster while the Hessian is shifted; WB's κ_μ
RELIEVING_MU_FACTOR = 0.3  # and at least this fast, if the gap is then above the policy's most
WARY_ITERATIONS = 3  # for so long after a shift, the gap stays above the priced infeasibility
WARY_GAP = 10.0  # by this factor
DUAL_SHARE = 1e-3  # a μ below this share of the dual error pins the iterates to the bounds
BARRIER_TOLERANCE = 10.0  # a barrier problem is solved to this times μ; WB's κ_ε
FARTHEST_DRIFT = 30.0  # the barrier alone pushes no slack further than this beyond its start

# The direction and the step

CORRECTOR_WEIGHTS = (1.0, 0.6, 0.3)  # those tried, after Colombo and Gondzio (2008)
CORRECTOR_GAIN = 1.02  # a corrector has to lengthen the steps by this factor
CAUTIOUS_SIGMA = 0.99  # WB's fraction to the boundary
LEAST_SIGMA = 0.9  # Mehrotra's (1992) least fraction to the boundary
WARY_BLOCKING_SHARE = 0.1  # of the mean w·z, kept by the pair that ends an unreliable step
LONGEST_STEP = 1e6  # relative to x; a longer one shows that there is no curvature at all
DAMPING_DECAY, LEAST_DAMPING = 4.0, 1e-10  # Levenberg and Marquardt's δ falls, and then is 0
SETTLING_DAMPING = (1e-6, 1e-2)  # iterates that wander with less than the first get the second
SHORT_STEP = 0.3  # a step that the filter cuts to this share calls for damping
CHORD_KEPT, POLISH_KEPT = 0.3, 1e-2  # the share of w and z that these unchecked steps must keep
MOST_POLISHES = 10  # old factors gain little after that
POLISH_PROGRESS = 0.7  # the errors have to fall to this share in two polishing steps
WITHIN_REACH = 5.0  # errors, as multiples of tol, that steps with the old factors may remove
NEGLIGIBLE = 1e-10  # an infeasibility that is rounding

# The filter line search

MOST_HALVINGS = 30  # a step of 1e-9 is none
MOST_SECOND_ORDER_CORRECTIONS = 4  # WB's p_max
MOST_GROWTH = 1e3  # of the infeasibility in one step
MOST_RISE = 10.0  # of the barrier objective in one step at a feasible point, relative to the gap
NEARLY_FEASIBLE = 1e-4  # relative to the infeasibility at the start; WB's θ_min
FILTER_MARGIN = 1e-5  # WB's γ_θ and γ_φ
ARMIJO = 1e-4  # WB's η_φ
SWITCHING_POWERS = (2.3, 1.1)  # WB's s_φ and s_θ
OBJECTIVE_ROUNDING = 1e-13  # relative; a smaller rise of the barrier objective is none
MULTIPLIER_SPREAD = 1e10  # z stays within this factor of μ/w; WB's κ_Σ

# Negative curvature

SADDLE_PERIOD = 4  # so many corrected inertias in a row suggest a saddle point
MOST_SADDLES = 5  # a stationary point is accepted after so many attempts to leave one
LANCZOS_STEPS = 12  # enough for the one extreme eigenvalue
ESCAPE_LENGTH = 0.03  # relative to x, from 1; Newton's steps do the rest

# Progress and restoration

PROGRESS, GAP_PROGRESS = 0.9, 0.7  # an error or the gap has to fall to this share of its best
DRIFT, STALL, GIVE_UP = 5, 12, 40  # iterations without progress until damping, holding μ, an end
LEVEL = 1e-2  # of the tolerance; a step that changes the objective by less gains nothing
JAM_STEPS, JAM_LENGTH = 8, 0.02  # so many steps that add up to less than this mark infeasibility
HUGE_MULTIPLIER = 1e9  # and so does a multiplier of this size
RUNAWAY = 1e12  # a variable beyond this has no bound,
RUNAWAY_FACTOR = 1e3  # if it is also this far beyond the start and every finite bound
MOST_WARM_ITERATIONS = 30  # by then a cold start would have finished
BOLD_ITERATIONS = 250  # half of the default limit; after so many, a stall ends the first attempt
TIGHTENING_GAIN = 10.0  # times tol; the barrier alone keeps internal variables looser by less
MOST_TIGHTENINGS = 5  # restarts for an internal variable that came loose
TIGHT_MU = 1e-6  # too small to push it out again
MOST_RESTORATIONS = 3  # in one attempt
ROUGHLY_FEASIBLE = 1e-3  # enough to go on from, the first time
ELASTIC_MU = 0.1  # as for a cold start
PULLS = (1e-6, 1e-10)  # ζ of the elastic problem; the second if the first may hold it back

# Stopping

PRIMAL_SHARE = 0.5  # of tol, so that a complex mismatch is within tol too
ROUNDING = 1e-14  # relative; what a sum of some tens of terms can lose
FIRM_MULTIPLIER = 10.0  # times tol; a smaller multiplier may be noise
FARTHEST_SHARE = 1e-3  # of the objective; a reduced cost is trusted no further than this

# The Newton system

INEXACTNESS = 1e-2  # the share of the iterate's own errors that a direction may leave
MOST_REFINEMENTS = 6  # beyond that, pivoting is cheaper
ACCEPTED_RESIDUAL = 10.0  # as a multiple of what a direction may leave; then pivoting takes over
# W⁻¹Z is capped at these, or J_hᵀ W⁻¹Z J_h would round the Hessian away near the optimum.
STATIC_CAP, PIVOTING_CAP = 1e9, 1e11
# Static pivots need shifts on both diagonals (Vanderbei 1995); iterative refinement undoes them.
STATIC_SHIFT = 1e-8
DEPENDENT_ROWS_SHIFT = 1e-10  # WB's δ_c, at a typical μ
# WB's Algorithm IC: the first δ ever and its growth, and the same from the last δ that was needed.
FIRST_DELTA, FIRST_DELTA_GROWTH, DELTA_DECAY, DELTA_GROWTH = 1e-4, 30.0, 3.0, 8.0
LEAST_DELTA, MOST_DELTA = 1e-16, 1e24
# After so many corrections in a row, the static inertia is checked against the pivoting one.
INERTIA_CHECKS = (4, 12, 36, 108)
# A longer inequality would fill a dense block of J_hᵀ W⁻¹Z J_h, so it keeps a row of its own.
LONGEST_CONDENSED_ROW = 40
# Below so many multiplications, in all or for each row, PARDISO's ordering does not pay.
SUPERNODAL_WORK, WORK_BY_ROW = 3e8, 2000
RELAXATION = 0.1  # ρ/μ, which keeps the multiplier of a product near 1/√0.1
MOST_RELAXED_MU = 1e-2  # ρ grows no further, so that the first steps see the true constraints
MOST_RELAXED_MULTIPLIER = 10.0  # beyond it ρ falls, so that a row in a small unit holds
