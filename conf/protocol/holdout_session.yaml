name: holdout_session
test_sessions: 1
