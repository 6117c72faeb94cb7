#!/bin/bash
# job.sh
IFS=, read -r id seed a b < <(sed -n "$((SLURM_ARRAY_TASK_ID + 1))p" batch.csv)
record() { printf 'id,value,failure\n%s,%s,%s\n' "$id" "$1" "$2" > "results/$id.csv"; }
record "" crash  # This stands if the job is killed.
if value=$(./simulate "$a" "$b" "$seed"); then record "$value"; else record "" "exit status $?"; fi
