name: leave_one_run_out
