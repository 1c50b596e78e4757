version: 1
name: atelier
time: continuous
queues:
  - name: Étuve
    arrival: 0.08
    buffer: 10
    next: {finish: 0.75}
  - name: finish
    cost: 2
    rejection_cost: 5
    buffer: 4
servers:
  - name: oven
    serves: {Étuve: 0.5, finish: 0.25}
    count: 2
