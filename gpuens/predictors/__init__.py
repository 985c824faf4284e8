"""From records to what each fold may know: its training years, target and predictors."""
