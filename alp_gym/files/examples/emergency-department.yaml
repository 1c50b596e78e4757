# An emergency department whose beds are blocked by patients who wait for a place on the ward.
#
# The figures are invented. Times are in hours, and rates are per hour.
#
# The decisions: who should get the next free bed, and when should ambulances be sent to another
# hospital?
version: 1

queues:
  major:
    arrival: 0.8
    buffer: 10             # the patients who wait, and those in a bed
    may_reject: true       # the policy may divert an ambulance
    rejection_cost: 40     # the loss for each patient who is diverted, or finds no room
    cost: 1                # the loss for each hour in the department,
    waiting_cost: 11       # and on top of it for each hour without a bed
    next: {ward: 40%}      # the others go home
  minor:
    arrival: 1.5
    buffer: 10
    rejection_cost: 12
    cost: 1
    patience: 4            # the mean wait before a patient leaves without being seen
    abandonment_cost: 10
  ward:
    buffer: 8
    when_full: block       # while the ward is full, a patient for it keeps the emergency bed
    cost: 0

servers:
  # Each bed comes with its staff. On average a major case takes 2 hours, and a minor one 3/4.
  emergency beds: {serves: {major: 1/2, minor: 4/3}, count: 4, preemptive: false}
  # Everyone on the ward is cared for at once, and stays for 18 hours on average.
  ward beds: {serves: {ward: 1/18}, count: inf}
