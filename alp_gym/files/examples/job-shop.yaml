# A job shop with due dates, set-ups that depend on the order of the products, and cards.
#
# The figures are invented. An order takes a card when it is first worked on, and gives it back when
# it is done. So the cards cap the work in progress.
#
# The decisions: which order should each machine take next, and when is a set-up worth its time?
version: 1
unit: h

queues:
  # Each hour in the shop costs 1, and each hour past the due date costs so much more.
  cut shafts: {arrival: 0.5, due: 12 h, tardiness_cost: 6, next: mill shafts}
  cut gears: {arrival: 0.4, due: 16 h, tardiness_cost: 3, next: mill gears}
  cut housings: {arrival: 0.3, due: 24 h, tardiness_cost: 2, next: mill housings}
  mill shafts: {next: grind shafts}
  mill gears: {next: grind gears}
  mill housings: {}
  grind shafts: {}
  grind gears: {}

servers:
  saw:
    serves: {cut shafts: 20 min, cut gears: 25 min, cut housings: 40 min}
    distribution: {kind: gamma, cv: 0.5}
    preemptive: false
  mill:
    serves: {mill shafts: 25 min, mill gears: 35 min, mill housings: 45 min}
    distribution: {kind: gamma, cv: 0.5}
    preemptive: false
    setup_time:            # from the old product to the new one
      mill shafts: {mill gears: 15 min, mill housings: 45 min}
      mill gears: {mill shafts: 15 min, mill housings: 45 min}
      mill housings: {mill shafts: 30 min, mill gears: 30 min}
    setup_distribution: deterministic
  grinder:
    serves: {grind shafts: 45 min, grind gears: 50 min}
    distribution: {kind: gamma, cv: 0.5}
    preemptive: false

resources:
  cards:
    count: 14
    held_in: [cut shafts, cut gears, cut housings, mill shafts, mill gears, mill housings,
              grind shafts, grind gears]
