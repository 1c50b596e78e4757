# A call centre with two kinds of call, specialists for each, and generalists who take both.
#
# The figures are invented. Times are in minutes, and rates are per minute.
#
# The decision: a generalist who takes a support call is lost to sales for eight minutes. How long
# should the support queue be before one does?
version: 1

queues:
  sales:
    arrival: 0.7
    buffer: 12             # telephone lines; a further caller hears the busy tone
    rejection_cost: 30     # the loss for each such caller
    cost: 0                # a caller who is talking to an agent costs nothing
    waiting_cost: 2        # the loss for each minute on hold
    patience: 2            # the mean time on hold before a caller hangs up
    abandonment_cost: 30
  support:
    arrival: 0.55
    buffer: 12
    rejection_cost: 8
    cost: 0
    waiting_cost: 0.5
    patience: 8
    abandonment_cost: 6

# A rate of 1/4 means that a call takes 4 minutes on average. No agent breaks off a call.
servers:
  sellers: {serves: {sales: 1/4}, count: 3, preemptive: false}
  technicians: {serves: {support: 1/6}, count: 3, preemptive: false}
  generalists: {serves: {sales: 1/5, support: 1/8}, count: 2, preemptive: false}
