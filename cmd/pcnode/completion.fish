# Completion of pcnode for fish.
function __pcnode_complete
    set -l words (commandline -opc)
    set -l typed (commandline -ct)
    set -l program (string replace -r '^~/' $HOME/ -- $words[1])
    set -e words[1]
    set -l reply (command $program __complete $words "$typed" 2>/dev/null)
    set -l flag (string match -r -- '^-[^=]*=' "$typed")
    set -l path (string replace -r -- '^-[^=]*=' '' "$typed")
    switch "$reply[1]"
        case files
            printf '%s\n' "$flag"(__fish_complete_path "$path")
        case directories
            printf '%s\n' "$flag"(__fish_complete_directories "$path" '')
        case words
            set -e reply[1]
            printf '%s\n' $reply
    end
end

complete -c pcnode -f -a '(__pcnode_complete)'
