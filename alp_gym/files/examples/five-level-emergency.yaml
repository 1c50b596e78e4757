# An emergency department with five levels, beds, tests in parallel and a four-hour target.
#
# The figures are invented. A patient gets a bed when a doctor first sees them, and keeps it through
# the tests and the review. Those of levels 4 and 5 are seen in a chair.
#
# The decisions: whom should a free doctor see next, and who may have the last free beds?
version: 1
unit: h

queues:
  # Each level should be seen within its target. `late_cost` is the loss for each hour beyond that,
  # and `tardiness_cost` for each hour in the department beyond the four.
  level 1: {arrival: 0.15, target_wait: 1 min, late_cost: 300, due: 4 h, tardiness_cost: 10,
            cost: 0, fork: [blood, scan], next: review}
  level 2: {arrival: 1.1, target_wait: 10 min, late_cost: 60, due: 4 h, tardiness_cost: 10,
            cost: 0, fork: [blood, {scan: 70%}], next: review}
  level 3: {arrival: 2.7, target_wait: 30 min, late_cost: 8, due: 4 h, tardiness_cost: 10,
            cost: 0, fork: [{blood: 80%}, {scan: 40%}], next: review}
  level 4: {arrival: 2.2, target_wait: 1 h, late_cost: 2, due: 4 h, tardiness_cost: 10, cost: 0}
  level 5: {arrival: 0.8, target_wait: 2 h, late_cost: 1, due: 4 h, tardiness_cost: 10, cost: 0}
  blood: {cost: 0}
  scan: {cost: 0}
  review: {cost: 0}

job_cost: 0.25             # the loss for each hour that a patient is in the department

servers:
  doctors:
    count: 4
    serves: {level 1: 50 min, level 2: 30 min, level 3: 22 min, level 4: 15 min, level 5: 10 min,
             review: 12 min}
    distribution: {kind: lognormal, cv: 0.7}
    preemptive: false
  laboratory: {serves: {blood: 45 min}, count: inf, distribution: {kind: gamma, cv: 0.4}}
  scanner: {serves: {scan: 20 min}, distribution: {kind: lognormal, cv: 0.5}, preemptive: false}

resources:
  beds: {count: 12, held_in: [level 1, level 2, level 3, blood, scan, review]}
