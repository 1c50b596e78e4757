# A small wafer fab, after Intel's MiniFab: five machines, six steps, batches, set-ups, breakdowns.
#
# The flow and the 84 lots a week are from Karl Kempf, "Intel Five-Machine Six Step Mini-Fab
# Description", www.eas.asu.edu/~aar/research/intel/papers/fabspec.html. The times are those that
# github.com/shawnslee1202/minifab-cycle-time-variability tabulates in MODEL.md, from chapter 4 of
# I. A. El-Khouly's thesis (2015). Here all times are exponential and there is one product, with no
# operators, transport or planned maintenance, so results are not comparable with published ones.
#
# Times are in hours, and rates are per hour. The loss is the number of lots in the fab.
#
# The decisions: should a furnace start with a part load, or wait for more lots? And when should the
# stepper change over to its other step? Part loads and set-ups use up capacity, so that under a
# fixed priority the queues grow very long.
version: 1

# No queue has a buffer, so no lot is lost.
queues:
  diffusion 1: {arrival: 84/168, next: implant 2}
  implant 2: {next: litho 3}
  litho 3: {next: implant 4}
  implant 4: {next: diffusion 5}
  diffusion 5: {next: litho 6}
  litho 6: {}

# A rate of 60/285 means a mean of 285 minutes. Each time includes loading and unloading, which take
# 60 minutes at a furnace, 30 at an implanter and 20 at the stepper.
servers:
  furnace:
    serves: {diffusion 1: 60/285, diffusion 5: 60/315}
    count: 2
    batch: 3               # up to three lots of the same step at once
  implanter:
    serves: {implant 2: 60/60, implant 4: 60/80}
    count: 2
    preemptive: false      # a lot that is begun is finished
    time_to_failure: 50
    repair_time: 7
  stepper:
    serves: {litho 3: 60/75, litho 6: 60/30}
    preemptive: false
    setup_time: 10/60      # at each change of step
