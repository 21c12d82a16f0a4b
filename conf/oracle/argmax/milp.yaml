# An integer programme under the action's constraints, solved by HiGHS.
kind: milp
