# A load balancer in front of three unequal machines, of which the fastest sometimes crashes.
#
# The figures are invented. Times are in seconds, and rates are per second.
#
# The decision: where should each request go, and when is it better to refuse it? A request stays
# with its machine, so one that is sent to a machine that is down waits for the restart.
version: 1

sources:
  requests:
    arrival: 12
    dispatch: [fast, medium, slow]   # the policy picks one of these queues for each request
    may_reject: true                 # or it refuses the request,
    rejection_cost: 2                # which is as bad as making it wait for 2 seconds

# Each request costs 1 for each second until it is answered. One that finds its queue full is lost.
queues:
  fast: {buffer: 15, rejection_cost: 2}
  medium: {buffer: 15, rejection_cost: 2}
  slow: {buffer: 15, rejection_cost: 2}

servers:
  fast machine: {serves: {fast: 10}, time_to_failure: 60, repair_time: 4}
  medium machine: {serves: {medium: 5}}
  slow machine: {serves: {slow: 2}}
