// Runs GridOT on two square images, whose pixels come as int64 on standard input.
// Prints the seconds that building and solving took, and the optimum.
#include <ulmon/ulm_grid_graph.h>
#include <ulmon/ulm_grid_solver.h>

#include <chrono>
#include <iostream>

int main(int, char **arguments) {
    using Grid = lemon::UlmGridGraph<long, int>;
    using Clock = std::chrono::steady_clock;
    const int side = std::stoi(arguments[1]);
    std::vector<long> supplies(2 * side * side);  // the second image's are negative
    std::cin.read(reinterpret_cast<char *>(supplies.data()), supplies.size() * sizeof(long));
    const std::array<int, 2> sides{side, side};

    const auto started = Clock::now();
    Grid grid(sides, sides, supplies);
    lemon::UlmGridSolver<Grid> solver(grid);
    solver.run();
    const std::chrono::duration<double> seconds = Clock::now() - started;
    std::cout << seconds.count() << ' ' << solver.totalCost<long>() << std::endl;
}
