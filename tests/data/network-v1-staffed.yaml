# Work 12 shifts a day, at 904 in wages, to meet every target: 80 less than the usual practice.
# Each `count` is this roster's servers on duty, and its rule is "roster's rule".
#
# =agents: 6 from 8:00 to 12:00
# =agents: 4 from 10:00 to 14:00
# =agents: 2 from 12:00 to 14:00
#
version: 1
name: centre
unit: h

# arrival: The rate of arrivals from outside, or a schedule of it. In discrete time it is a
#   probability per slot.
# patience: The mean time until a job that is not in service abandons the queue. None or infinity
#   means that no job does.
# target_wait: The time within which service should begin, as in 80% in 20 seconds. An evaluation
#   then reports the share of the queue's jobs for which it does.
queues:
  - name: calls
    arrival:
      period: 1 day
      from: {'8:00': 50, '10:00': 90, '12:00': 40, '14:00': 0}
    patience: 4 min
    target_wait: 20 s

# serves: The rate of service at each queue that the server may serve. In discrete time it is the
#   probability of finishing a job in one slot. Actions number the queues in this order.
# count: The number of identical servers in the pool, or a schedule of it. Infinity, which is stored
#   as None, makes a delay: every job is served at once. A delay needs continuous time.
# preemptive: With false, a job that is begun is finished.
# wage: The cost of one server on duty for a unit of time. It is reported, and is no part of the
#   loss.
# shifts: The shifts from which `alp-gym staff` makes a roster. `count` is then today's servers on
#   duty, or is left out.
servers:
  - name: =agents
    serves: {calls: 5 min}
    count:
      period: 1 day
      from: {'0:00': 0, '8:00': 6, '10:00': 10, '12:00': 6, '14:00': 0}
    preemptive: false
    wage: 20
    shifts:
    - length: 4 h
      starts: ['8:00', '10:00']
    - length: 2 h
      starts: ['8:00', '10:00', '12:00']
      wage: 26

rules:
  roster's rule:
  - {by: wait}
