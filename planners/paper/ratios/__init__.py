"""The paper's program with no table of states, which is the default of both its planners.

Notation
    π, ν     The *base* policy, a softmax of linear logits, and its stationary distribution.
    μ₀       Its occupancy, ν(x) π(a | x).
    ψ_j      The score ∂ log π of direction j among the logits' weights.
    w_j      ∂ log ν in that direction.

The derivative of the occupancy in direction j is μ₀ (w_j + ψ_j) (Schweitzer 1968), and these are
the features. So μ = μ₀ + Φθ = μ₀ r, with the *ratio*

    r(x, a) = 1 + θᵀ(w(x) + ψ(x, a)).

Every such μ has mass 1 and balances flow. A simulation of π draws pairs from μ₀, which therefore
cancels from each sampled constraint μ ≥ 0, and is never needed. The objective is ℓᵀμ₀ + gᵀθ, where
g = Φᵀℓ is the policy gradient. The paper's policy is in proportion to π [r]₊, and the logits that
are nearest to it give the next round's base.

Where each server decides by itself, the program has an occupancy for each of them, and all share ν.
In continuous time the drift is a sum over the servers, and so that is the same program.
"""
